import codecs
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import welch

from dsp.sky.coordinates import radio_velocity_km_s, sky_position
from receiver.observation.sources import open_source
from receiver.station.file import preset_names, preset_text, read_station, station_text
from receiver.station.setup import load_setup
from tests.stations import write_station

PUBLISHED = preset_text("published")
VERSION_1 = Path(__file__).parent / "data" / "station-version-1.toml"


def read(tmp_path, data):
    path = tmp_path / "station.toml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_station(path)[0]


@pytest.mark.parametrize("preset", preset_names())
def test_init_writes_a_file_that_reads_as_the_preset_and_runs(luneburg, preset, tmp_path):
    assert luneburg("init", preset).code == 0
    station = read_station("station.toml")[0]
    assert station == read_station(preset)[0] == read(tmp_path, station_text(station))
    if station.radios:
        return  # test_kraken.py runs it, where it cannot reach a real radio
    summary = luneburg("run", "station.toml", "--duration", 0.01, "--json").json
    assert summary["samples"] == round(0.01 * station.tuning.sample_rate_hz)
    assert len(summary["beams"]) == len(station.beam)


def test_init_keeps_an_existing_file_unless_asked(luneburg):
    Path("mine.toml").write_text("mine")
    refused = luneburg("init", "published", "mine.toml")
    assert (refused.code, Path("mine.toml").read_text()) == (2, "mine")
    assert "--overwrite" in refused.err
    assert luneburg("init", "published", "mine.toml", "--overwrite").code == 0
    assert Path("mine.toml").read_text() == PUBLISHED
    assert "Did you mean published?" in luneburg("init", "publishd").err


def test_a_file_of_version_1_opens_whole(tmp_path):
    station = load_setup(VERSION_1).station
    assert station.geometry.feed_angles_deg == (-10, 0, 12.5)
    assert (station.lens.diameter_m, station.lens.edge_taper_db) == (2, 12)
    assert [(b.name, b.steer_deg, b.bandwidth_hz) for b in station.beam] == [
        ("wide", -5, None),
        ("line", 0, 1e5),
    ]
    assert [emitter.kind for emitter in station.scene.emitter] == ["tone", "noise", "pulse"]
    assert (station.scene.errors.dead, station.scene.adc_bits) == ((4,), 12)
    assert read(tmp_path, station_text(station)) == station


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + PUBLISHED.encode(),
        PUBLISHED.encode("utf-16"),
        PUBLISHED.encode("utf-16-be"),
        PUBLISHED.replace("\n", "\r\n").encode("utf-16-le"),
        PUBLISHED.replace("\n", "\r\n"),
        PUBLISHED.replace('"cosine"', '"Cosine"').replace('"simulated"', '"SIMULATED"'),
        PUBLISHED.replace('"ideal"', '"Ideal"').replace('"tone"', '"TONE"'),
        ("# ±90°\n" + PUBLISHED).encode("cp1252"),
    ],
    ids=lambda _: "",
)
def test_however_it_was_saved_it_reads_the_same(tmp_path, data):
    assert read(tmp_path, data) == read_station("published")[0]


CODES = {
    **dict.fromkeys(["hpbw_dg = 10", "[tunning]", "sweep = 6"], "unknown_key"),
    **dict.fromkeys(['"cosin" ', 'kind = "simulator"'], "not_a_choice"),
    **dict.fromkeys(
        ["frequency_hz = 1.09e6", "bandwidth_hz = 170e3", "bandwidth_hz = 1e-3"], "outside_band"
    ),
    "hpbw_deg = 10,5": "bad_toml",
    "[150.0]": "missing_key",
}


def test_one_feed_looks_at_the_middle(tmp_path):
    text = PUBLISHED.replace("feeds = 91", "feeds = 1").replace("[-90, 90]", "[10, 30]")
    assert read(tmp_path, text).geometry.feed_angles_deg == (20,)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("hpbw_deg = 10", "hpbw_dg = 10", "beam[1].hpbw_dg: unknown key. Did you mean hpbw_deg?"),
        ("[tuning]", "[tunning]", "Did you mean tuning?"),
        ("sweep_s = 20", "sweep = 6", "source[1].emitter[1].sweep: unknown key"),
        ("hpbw_deg = 10", "hpbw_deg = 0", "at least 0.01"),
        ("hpbw_deg = 10", "hpbw_deg = nan", "nan is not a finite number"),
        ("hpbw_deg = 10", "hpbw_deg = true", "true and false"),
        ("hpbw_deg = 10", 'hpbw_deg = "ten"', "'ten' is not a number"),
        ("hpbw_deg = 10", "hpbw_deg = 10,5", "not valid TOML"),
        ("center_hz = 1e6", "center_hz = inf", "inf is not a finite number"),
        ("steer_deg = 0", "steer_deg = 91", "at most 90"),
        ("steer_deg = 0", "frequency_hz = 1.09e6", "outside the usable band, 920,000 to 1,080,000"),
        ("steer_deg = 0", "bandwidth_hz = 170e3", "Give at most 160,000"),
        ("steer_deg = 0", "bandwidth_hz = 1e-3", "Give at least 1.6"),
        ('"cosine" ', '"cosin" ', 'Did you mean "cosine"?'),
        ('kind = "simulated"', 'kind = "simulator"', 'Did you mean "simulated"?'),
        ('"main"', '"../main"', "not a plain file name"),
        ('"main"', '""', "not a plain file name"),
        ('"main"', '"a\\n"', "not a plain file name"),
        ('"main"', '"Feeds"', "the feeds' recording"),
        ("feeds = 91", "feeds = 1000000000", "at most 1024"),
        ("[150.0, 300.0]", "[150.0, -3]", "array.spacing_m[2]"),
        ("[150.0, 300.0]", "[150.0]", "array.spacing_m"),
        ("[-90, 90]", "[90, -90]", "ascending"),
        ("version = 1", "version = 2\nnew = 1", "reads version 1, not 2"),
        ("[[beam]]", "[beam]", "[[name]]"),
    ],
)
def test_bad_input_names_the_file_the_line_and_the_remedy(luneburg, old, new, words):
    Path("bad.toml").write_text(PUBLISHED.replace(old, new, 1))
    line = PUBLISHED[: PUBLISHED.index(old)].count("\n") + 1
    outcome = luneburg("run", "bad.toml", "--duration", 0.01, "--out", "out")
    assert outcome.code == 2
    assert all(part in outcome.err for part in ("bad.toml", f"line {line}", words)), outcome.err
    assert outcome.codes[-1] == CODES.get(new, "bad_value")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (PUBLISHED + '[[beam]]\nname = "MAIN"', "beam[2].name: another beam"),
        (PUBLISHED + "".join(f'[[beam]]\nname = "b{n}"\n' for n in range(64)), "at most 64"),
        (PUBLISHED + "#" * 2**20, "limit of 1,048,576 bytes"),
        (PUBLISHED.replace("300.0]", "1e6]").replace("= 200e3", "= 1e9"), "limit of 100,000"),
        (PUBLISHED.replace('"ideal"', '"aperture"\ndiameter_m = 151'), "overlap"),
        (PUBLISHED.replace('"ideal"', '"aperture"'), "lens.diameter_m: missing"),
        (PUBLISHED.replace('"main"', '"süd"').encode("cp1252"), "Save it as UTF-8"),
        (PUBLISHED.split("[[source]]")[0], "source: missing"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("", "array: missing"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_other_refusals(luneburg, data, words):
    Path("bad.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    outcome = luneburg("run", "bad.toml", "--duration", 0.01)
    assert outcome.code == 2
    assert "bad.toml" in outcome.err
    assert words in outcome.err


@pytest.mark.parametrize(("typed", "name"), [("Ce\u0301phe\u0301e", "Céphée"), ("सूर्य", "सूर्य")])
def test_a_beams_name_may_hold_combining_marks(luneburg, typed, name):
    station = write_station("s.toml", beam=[{"name": typed}])
    assert luneburg("run", station, "--duration", 0.001, "--out", "out").code == 0
    assert Path(f"out/{name}.sigmf-data").exists()


def test_a_time_may_be_written_without_quotes(tmp_path):
    path = write_station(tmp_path / "s.toml", source=[{"kind": "simulated"}])
    path.write_text(path.read_text() + "start_utc = 2026-03-20T10:00:00Z\n")
    assert read_station(path)[0].scene.start_utc.isoformat() == "2026-03-20T10:00:00+00:00"


@pytest.mark.slow
def test_the_hydrogen_line_preset_shows_three_arms_of_the_milky_way():
    setup = load_setup("hydrogen-line")
    source = open_source(setup)
    blocks = [source.read() for _ in range(4)]
    where = sky_position(setup.station.site, 0.0, blocks[0].time_ns)
    assert (where.l_deg, where.b_deg) == pytest.approx((205, 0), abs=1)
    away_from_the_sun = np.hstack([each.samples[np.arange(45) % 15 > 6] for each in blocks])
    hz, density = welch(away_from_the_sun, 1e6, nperseg=256, return_onesided=False, detrend=False)
    km_s = radio_velocity_km_s(setup.tuning.center_hz + hz) + where.lsrk_km_s
    line_k = density.mean(axis=0) * 1e16 - 110
    seen_k = [line_k[abs(km_s - each) < 1.2].mean() for each in (8, 15.5, 23, 34, 43, -60)]
    assert seen_k == pytest.approx([68, 31, 51, 17, 25, 0], abs=5)


def test_the_bench_preset_can_be_calibrated(luneburg):
    assert luneburg("calibrate", "bench", "--out", "bench.json").code == 0
    assert len(load_setup("bench", Path("bench.json")).calibration.measured) == 15


def test_each_simulated_preset_says_what_to_try():
    simulated = [name for name in preset_names() if read_station(name)[0].scene]
    assert (
        [preset_text(name).count("\n# Try: ") for name in simulated] == [1] * len(simulated) != []
    )

"""Stand-in radios through the command line, from the station file to the files written."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from hardware.source import Mark
from receiver.observation.observation import open_station
from receiver.station.setup import load_setup
from tests.standins import fixtures
from tests.standins.soapy import COUNT_PERIOD, write_table
from tests.stations import Collector, read_beam, write_station

iiod, soapy_args = fixtures.iiod, fixtures.soapy_args

# The response of equations (4)–(13) for a beam of 10°.
PATTERN_DB = {
    0: 0,
    2: -0.091,
    4: -1.215,
    6: -4.819,
    8: -11.563,
    10: -21.302,
    12: -33.633,
    16: -64.964,
}
FEEDS, DWELL, LEVEL = len(PATTERN_DB), 1000, 0.9
# The wave is off the centre, so that a radio one sample out would be 67° out.
WAVE_HZ, OFFSET_HZ, RATE_HZ = 1e6, 37_000, 200e3
ONE_FEED = {"spacing_m": [150.0, 300.0], "feeds": 1}


def plane_waves():
    """(channel, sample): a wave that dwells on each feed's azimuth in turn."""
    index = np.arange(FEEDS * DWELL)
    sine = np.sin(np.radians(list(PATTERN_DB)))[index // DWELL]
    later_s = np.outer([0, 150, 450], sine) / 299_792_458
    wave = LEVEL * np.exp(2j * np.pi * (OFFSET_HZ * index / RATE_HZ - WAVE_HZ * later_s))
    return (wave[:, None] * (np.arange(FEEDS)[:, None] == index // DWELL)).reshape(3 * FEEDS, -1)


def read_feeds(channels):
    return np.fromfile("out/feeds.sigmf-data", "<i2").reshape(-1, channels, 2)


def assert_pattern(luneburg, sources, **converter):
    station = write_station(
        "station.toml",
        array={"spacing_m": [150.0, 300.0], "feed_angles_deg": list(PATTERN_DB)},
        tuning={"center_hz": WAVE_HZ - OFFSET_HZ, "sample_rate_hz": RATE_HZ, **converter},
        beam=[{"name": "main", "method": "cosine", "hpbw_deg": 10, "frequency_hz": WAVE_HZ}],
        source=sources,
    )
    result = luneburg("run", station, "--duration", 0.1, "--out", "out", "--record", "--json").json
    assert (result["samples"], result["lost_samples"]) == (20_000, 0)

    beam, _ = read_beam("out/main")
    lit = np.abs(read_feeds(3 * FEEDS)[:, :FEEDS] @ [1, 1j]).argmax(axis=1)
    begin = DWELL + np.flatnonzero(np.diff(lit[DWELL:]))[0] + 1
    measured_db = {}
    for start in range(begin, begin + FEEDS * DWELL, DWELL):
        index = np.arange(start + 100, start + 900)
        voltage = np.mean(beam[index] * np.exp(-2j * np.pi * OFFSET_HZ * index / RATE_HZ))
        measured_db[list(PATTERN_DB)[lit[start]]] = 20 * np.log10(abs(voltage) / LEVEL)
    # Rounding to 16 bits leaves about 0.01 dB at the lowest point.
    assert measured_db == pytest.approx(PATTERN_DB, abs=0.02)


def test_three_soapy_devices_behind_an_inverting_converter_give_the_pattern(luneburg, soapy_args):
    sources = []
    for lens in (2, 0, 1):
        table = write_table(Path(f"{lens}.iq"), plane_waves()[lens * FEEDS :][:FEEDS].conj())
        args = soapy_args(lens, channels=FEEDS, table=table, clock="gps", late=100 * lens)
        feeds = list(range(FEEDS))
        sources.append(
            {
                "kind": "soapy",
                "args": args,
                "channels": feeds,
                "lens": f"A{lens + 1}",
                "feeds": feeds,
            }
        )
    assert_pattern(luneburg, sources, converter_lo_hz=100e6)


def test_two_iio_boards_give_the_pattern(luneburg, iiod):
    def source(device, first, count):
        waves = 32768 * plane_waves()[first:]
        server = iiod(
            device, rate_hz=int(RATE_HZ), signal=lambda rows, n: waves[rows][:, n % waves.shape[1]]
        )
        return {"kind": "iio", "device": device, "uri": server.uri, "channels": [*range(count)]}

    assert_pattern(luneburg, [source("QuadMxFE", 0, 16), source("adrv9009_zu11eg_fmcomms8", 16, 8)])


def one_radio(args, **keys):
    source = {"kind": "soapy", "args": args, "channels": [0, 1, 2], **keys}
    return write_station("station.toml", array=ONE_FEED, source=[source])


def test_a_counted_loss_is_a_gap_in_the_recording_at_the_radios_width(luneburg, soapy_args):
    station = one_radio(soapy_args("a", channels=3, fault="overflow", at=7000, lose=1234))
    outcome = luneburg("run", station, "--duration", 0.1, "--out", "out", "--record", "--json")

    assert (outcome.json["samples"], outcome.json["lost_samples"]) == (20_000 - 1234, 1234)
    assert "overflow, 1,234 samples lost" in outcome.err
    count = read_feeds(3)[..., 0].T
    assert ((count - count[0, 0]) % COUNT_PERIOD == np.r_[0:7000, 8234:20_000]).all()
    for stem, datatype in (("feeds", "ci16_le"), ("main", "cf32_le")):
        _, metadata = read_beam(f"out/{stem}")
        assert metadata["global"]["core:datatype"] == datatype
        segments = [(c["core:sample_start"], c["core:global_index"]) for c in metadata["captures"]]
        assert (7000, 8234) in segments
        assert all(index - start == 1234 * (start >= 7000) for start, index in segments)


def test_eight_bit_samples_are_recorded_in_eight_bits(luneburg, soapy_args):
    counts = np.array([[127 - 128j], [3 + 4j], [-5j]])
    table = write_table(Path("a.iq"), np.tile(counts, 100), 1)
    station = one_radio(soapy_args("a", channels=3, table=table, format="CS8", full_scale=128))
    assert luneburg("run", station, "--duration", 0.01, "--out", "out", "--record").code == 0
    assert luneburg("export", "out", "--out", "cut").code == 0
    for folder in ("out", "cut"):
        stored = np.fromfile(f"{folder}/feeds.sigmf-data", "i1").reshape(2000, 3, 2)
        assert (stored @ [1, 1j] == counts.T).all()
    assert luneburg("replay", "cut", "--out", "again").code == 0
    assert read_beam("again/main")[0] == pytest.approx(read_beam("out/main")[0], abs=1e-6)
    assert read_beam("again/main")[0][1000] == pytest.approx((133 - 125j) / 512, abs=1e-3)


@pytest.mark.parametrize(("format", "full_scale"), [("CS8", 128), ("CS16", 2048), ("CF32", 2048)])
def test_the_disk_is_foreseen_at_the_radios_width(
    luneburg, soapy_args, monkeypatch, format, full_scale
):
    foreseen = []

    def note(folder, bytes_per_s, duration_s, live):
        foreseen.append(bytes_per_s * duration_s)
        return []

    monkeypatch.setattr("receiver.products.recording.check_disk", note)
    station = one_radio(soapy_args("a", channels=3, format=format, full_scale=full_scale))
    assert luneburg("run", station, "--duration", 0.01, "--out", "out", "--record").code == 0
    assert foreseen == [sum(path.stat().st_size for path in Path("out").glob("*-data"))]


def test_the_cause_of_a_loss_that_reaches_past_the_end_is_told(luneburg, soapy_args):
    station = one_radio(soapy_args("a", channels=3, fault="overflow", at=1500, lose=1234))
    outcome = luneburg("run", station, "--duration", 0.01, "--json")
    assert outcome.json["lost_samples"] == 500
    assert "overflow, 1,234 samples lost" in outcome.err


def receive_until(station, done):
    """Receive until a beam block meets the condition. Returns the status and the beam."""
    observation, beams = open_station(load_setup(station), print, 60), Collector()
    observation.products.attach(beams)
    blocks = beams.blocks["main"]
    with closing(observation):
        while not (blocks and done(blocks[-1])):
            assert observation.step()
        return observation.status, blocks.copy()


def test_after_an_uncounted_loss_the_beam_is_out_of_sync(luneburg, soapy_args):
    station = one_radio(soapy_args("a", channels=3, clock="none", fault="overflow", at=7000))
    status, blocks = receive_until(station, lambda block: block.marks == Mark.OUT_OF_SYNC)

    assert status.uncounted_losses == 1
    assert status.marked_samples["out_of_sync"] == status.samples - 7000
    assert status.lost_samples == min(b.start for b in blocks if b.start >= 7000) - 7000 > 0
    assert all((Mark.OUT_OF_SYNC in block.marks) == (block.start >= 7000) for block in blocks)
    lost = next(block for block in blocks if Mark.LOST in block.marks)
    assert "overflow, and no timestamp tells how much was lost" in lost.notes[0]


def test_a_radio_that_never_returns_leaves_a_whole_recording(luneburg, soapy_args, monkeypatch):
    monkeypatch.setattr("receiver.observation.observation._GRACE_S", 0.0)
    station = one_radio(soapy_args("a", channels=3, fault="unplug", at=7000))
    outcome = luneburg("run", station, "--duration", 0.2, "--out", "out", "--record")

    assert outcome.code == 1
    assert re.search(r"error: source 1 .*(USB transfer failed|no such device)", outcome.err)
    assert luneburg("info", "out/feeds.sigmf-meta", "--json").json["samples"] == 7000


def test_a_switched_noise_source_calibrates_the_running_receiver(luneburg, soapy_args):
    rng = np.random.default_rng(4)
    errors = np.array([[1], [0.5j], [-1.2]])
    noise = 0.1 * rng.standard_normal((1 << 16, 2)) @ [1, 1j]
    own = 0.002 * rng.standard_normal((3, 1 << 16, 2)) @ [1, 1j]
    tables = {
        "table": write_table(Path("sky.iq"), errors * np.full(1000, 0.5)),
        "noise_table": write_table(Path("noise.iq"), errors * noise + own),
    }
    source = {"kind": "soapy", "args": soapy_args("a", channels=3, **tables), "channels": [0, 1, 2]}
    station = write_station(
        "station.toml",
        array=ONE_FEED,
        source=[source | {"noise_switch": {"gpio_bank": "FP0", "gpio_pin": 3, "settle_s": 0}}],
        calibration={"samples": 8192},
    )
    _, blocks = receive_until(station, lambda block: not block.marks)
    assert abs(blocks[-1].samples) == pytest.approx(0.5, abs=0.002)


def test_a_calibration_from_an_earlier_start_is_flagged_unless_vouched_for(luneburg, soapy_args):
    noise = 0.1 * np.random.default_rng(5).standard_normal((1 << 15, 2)) @ [1, 1j]
    table = write_table(Path("noise.iq"), np.array([[1], [1j], [-1]]) * noise)
    args = soapy_args("a", channels=3, table=table)
    made = luneburg("calibrate", one_radio(args), "--samples", 8192, "--out", "c.json")
    assert made.code == 0, made.err

    def run(**keys):
        station = one_radio(args, **keys)
        return luneburg("run", station, "--calibration", "c.json", "--duration", 0.05, "--json")

    doubted, vouched = run(), run(phases_repeat=True)
    assert doubted.json["marked_samples"]["out_of_sync"] == doubted.json["samples"] == 10_000
    assert "phases_do_not_repeat" in doubted.codes
    assert "out_of_sync" not in vouched.json["marked_samples"]

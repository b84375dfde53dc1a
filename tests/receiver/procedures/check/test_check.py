import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from receiver.procedures.check.stream import check_connectors
from receiver.station.setup import load_setup
from tests.kraken import plug_in, single_lens
from tests.skies import SITE
from tests.standins import fixtures
from tests.standins.soapy import write_table
from tests.stations import write_station

bench = fixtures.bench
dongles, iiod, soapy_args = fixtures.dongles, fixtures.iiod, fixtures.soapy_args


def findings(outcome, state):
    rows = json.loads(outcome.out)["findings"]
    # How fast a busy computer is, is not for a test to say.
    return [
        (r["topic"], r["text"]) for r in rows if r["state"] == state and r["topic"] != "computer"
    ]


def check(luneburg, sources, **tables):
    array = {"spacing_m": [150.0, 300.0], "feeds": 2, "span_deg": [0, 5]}
    station = write_station("station.toml", array=array, source=sources, **tables)
    return luneburg("check", station, "--duration", 0.1, "--json")


def test_a_working_radio_is_described_with_what_is_amiss(luneburg, soapy_args):
    noise = np.random.default_rng(0).standard_normal((3, 5000, 2)) @ [1, 1j]
    sky = write_table(Path("sky.iq"), noise * [[0.01], [0.9], [0]])
    lit = write_table(Path("lit.iq"), noise * [[0.1], [0.9], [0.1]])
    args = soapy_args("a", channels=3, table=sky, noise_table=lit)
    switch = {"setting": "noise", "settle_s": 0}
    outcome = check(
        luneburg,
        [{"kind": "soapy", "args": args, "channels": [0, 1, 2], "noise_switch": switch}],
        calibration={"samples": 4096, "max_delay_samples": 100},
    )

    # The channels' noises are unrelated, as if the radios had no common clock.
    assert {topic for topic, _ in findings(outcome, "failed")} == {"coherence"}
    passed = dict(findings(outcome, "ok"))
    assert passed["channels"] == "3 of 6 are served."
    assert passed["tuning"] == "1,000,000 Hz at 200,000 S/s."
    assert "0.5 and 1 wavelengths apart" in passed["geometry"]
    assert "3-5" in " ".join(text for _, text in findings(outcome, "warning"))
    warned = [outcome.notice(code).channels for code in ("clipping", "no_signal", "noise_not_seen")]
    assert warned == [(1,), (2,), (1,)]


def test_a_kraken_shows_its_coherence_and_the_build_that_it_lacks(luneburg, dongles):
    plug_in(dongles, load_setup("kraken"))
    assert luneburg("init", "kraken").code == 0
    outcome = luneburg("check", "station.toml", "--duration", 0.2, "--json")

    passed, report = dict(findings(outcome, "ok")), json.loads(outcome.out)
    assert passed["noise source"] == outcome.notice("noise_seen")
    assert passed["coherence"].startswith("5 channels kept their phases to 0.")
    assert [row["channel"] for row in report["drift"]] == [1, 3, 4, 5, 7]
    assert max(abs(row["phase_deg"]) for row in report["drift"]) < 0.1
    assert report["drift_interval_s"] > 0.2
    assert 0 < report["radios_cores"] < report["cores"]
    assert report["memory_bytes"] > 5 * 2.4e6 * 2 * 3  # the dongles' 3 s of buffer
    ((topic, text),) = findings(outcome, "warning")
    assert (topic, "install github.com/krakenrf/librtlsdr" in text) == ("source", True)
    assert not dongles.noise_on


def test_a_kraken_behind_amplifiers_passes_though_its_noise_source_lowers_the_level(
    luneburg, dongles
):
    sources = [{"kind": "soapy", "args": f"driver=rtlsdr,serial={n}"} for n in (1000, 1001)]
    sources[0]["noise_switch"] = {"setting": "biastee"}
    for serial in ("1000", "1001"):
        dongles.plug(serial, sky=0, gain=0.3, lna_gain=20)
    outcome = check(luneburg, sources, tuning={"center_hz": 1e9, "sample_rate_hz": 2.4e6})
    assert outcome.code == 0
    assert {"noise_seen", "coherent"} <= set(outcome.codes)


@pytest.mark.parametrize(
    ("switch_works", "code"), [(True, "noise_seen"), (False, "noise_not_seen")]
)
def test_at_a_steady_level_only_new_correlation_shows_the_noise_source(
    luneburg, soapy_args, switch_works, code
):
    own, common = 0.05 * np.random.default_rng(0).standard_normal((2, 3, 20_000, 2)) @ [1, 1j]
    lit = write_table(Path("lit.iq"), 0.3 * own + 0.95 * common[0])
    sky = write_table(Path("sky.iq"), own) if switch_works else lit
    args = soapy_args("a", channels=3, table=sky, noise_table=lit)
    switch = {"setting": "noise", "settle_s": 0}
    outcome = check(
        luneburg,
        [{"kind": "soapy", "args": args, "channels": [0, 1, 2], "noise_switch": switch}],
        calibration={"samples": 4096, "max_delay_samples": 100},
    )
    assert (code in outcome.codes, outcome.code) == (True, 0 if switch_works else 1)


def test_a_radio_that_runs_faster_than_it_says_fails(luneburg, bench):
    radio = {"kind": "soapy", "args": bench.plug("airspy", "a", real_rate=4e6)}
    tuning = {"center_hz": 1e9, "sample_rate_hz": 2.5e6}
    station = write_station("station.toml", source=[radio], tuning=tuning)
    outcome = luneburg("check", station, "--json")
    assert (outcome.code, "rate_wrong" in outcome.codes) == (1, True)


def test_a_tuner_that_drifts_slowly_fails_by_what_was_planted(luneburg, dongles):
    Path("one.toml").write_text(single_lens())
    plug_in(dongles, load_setup("one.toml"))
    dongles.plug("1003", drift_hz=0.02)
    outcome = luneburg("check", "one.toml", "--duration", 0.8, "--json")

    report = json.loads(outcome.out)
    assert dict(findings(outcome, "ok"))["geometry"].startswith("a single lens, A2, with 5 feeds")
    assert outcome.notice("incoherent").channels == (8,)
    turns = np.exp(1j * np.radians([row["phase_deg"] for row in report["drift"]]))
    planted = np.exp(2j * np.pi * np.array([0, 0, 0, 0.02, 0]) * report["drift_interval_s"])
    assert (outcome.code, turns) == (1, pytest.approx(planted, abs=0.02))


def test_a_missing_module_is_told_once_with_both_builds(luneburg, dongles, monkeypatch):
    monkeypatch.delenv("SOAPY_SDR_PLUGIN_PATH")
    outcome = luneburg("check", "kraken", "--json")
    ((topic, text),) = findings(outcome, "failed")
    assert (outcome.code, topic, text.count("serial=100")) == (1, "device", 5)
    assert "soapysdr0.8-module-rtlsdr" in text
    assert "krakenrf/librtlsdr" in text


def test_one_connector_on_two_channels_is_noticed_without_a_switch(luneburg, soapy_args):
    rng = np.random.default_rng(1)
    own, antennas = rng.standard_normal((2, 6, 20_000, 2)) @ [1, 1j]
    carrier = 0.5 * np.exp(2j * np.pi * 0.21 * np.arange(20_000))
    # Channel 3 is a second tuner on the connector of 0, and 4 is a copy of 1.
    iq = carrier + 0.003 * antennas[[0, 1, 2, 0, 4, 5]] + 0.001 * own
    iq[3] *= 0.7j
    iq[4] = iq[1]
    args = soapy_args("a", channels=6, table=write_table(Path("sky.iq"), iq))
    outcome = check(luneburg, [{"kind": "soapy", "args": args, "channels": [*range(6)]}])

    assert [topic for topic, _ in findings(outcome, "failed")] == ["connectors"]
    assert outcome.notice("same_samples").channels == (1, 4)
    warnings = [outcome.notice(code) for code in ("no_noise_switch", "shared_noise")]
    assert [text for _, text in findings(outcome, "warning")] == warnings
    assert warnings[1].channels == (0, 3)


def test_independent_noise_is_not_taken_for_one_connector_even_in_few_samples():
    iq = np.random.default_rng(2).standard_normal((64, 512, 2)) @ [1, 1j]
    iq[:2] = 0
    assert list(check_connectors(iq, [range(64)])) == []


def test_each_target_has_its_pass_or_a_remedy(luneburg):
    # Broadside points at the celestial equator, which the Sun crosses at the equinox.
    beams = [{"name": "sun", "target": "sun"}, {"name": "pole", "ra_deg": 0, "dec_deg": 80}]
    source = {"kind": "simulated", "paced": False, "start_utc": "2026-03-20T00:00:00Z"}
    outcome = check(luneburg, [source], site=SITE, beam=beams)

    start, stop = re.findall(r"2026-03-20T(\d\d):(\d\d)", dict(findings(outcome, "ok"))["target"])
    # It transits at 10:24 UTC, and moves a degree in four minutes. The feeds' middle is at 2.5°.
    middle_min = np.mean([60 * int(hours) + int(minutes) for hours, minutes in (start, stop)])
    assert abs(middle_min - (10 * 60 + 24)) == pytest.approx(10, abs=1.5)
    ((topic, never),) = findings(outcome, "failed")
    assert (outcome.code, topic) == (1, "target")
    assert "beam pole" in never
    assert "heading_deg and elevation_deg" in never


def test_each_faulty_radio_is_named_with_its_remedy(luneburg, soapy_args):
    sources = [
        {"kind": "soapy", "args": soapy_args("a"), "antenna": "LNAW"},
        {"kind": "soapy", "args": soapy_args("b")},
        {"kind": "soapy", "args": soapy_args("c", max_hz=1000)},
    ]
    outcome = check(luneburg, sources)

    assert (outcome.code, json.loads(outcome.out)["ok"]) == (1, False)
    (_, first), (_, third) = findings(outcome, "failed")
    assert (first[:8], first.endswith("Use one of TX/RX, RX2.")) == ("source 1", True)
    assert (third[:8], third.endswith("Choose a value within its range.")) == ("source 3", True)
    assert dict(findings(outcome, "ok"))["device"].startswith("source 2")
    assert json.loads(outcome.out)["headroom"] > 0


def test_a_stream_that_loses_samples_fails(luneburg, soapy_args):
    args = soapy_args("a", fault="gap", at=6000, lose=55)
    outcome = check(luneburg, [{"kind": "soapy", "args": args}])
    assert outcome.code == 1
    assert "55 samples lost" in dict(findings(outcome, "failed"))["stream"]


def test_a_rate_beyond_any_computer_fails(luneburg):
    outcome = check(luneburg, None, tuning={"center_hz": 1e11, "sample_rate_hz": 1e10})
    assert outcome.code == 1
    assert outcome.notice("headroom").level == "error"


def test_a_fault_in_the_file_is_bad_input(luneburg):
    outcome = check(luneburg, [{"kind": "iio", "device": "Pluto", "uri": "ip:"}])
    assert (outcome.code, outcome.out) == (2, "")
    assert "source[1].uri" in outcome.err


def test_a_missing_driver_fails_only_a_station_that_needs_it(luneburg, monkeypatch, iiod):
    server = iiod("Pluto")
    server.away = True
    monkeypatch.setitem(sys.modules, "adi", None)
    simulated = check(luneburg, [{"kind": "simulated", "paced": False}])
    assert findings(simulated, "failed") == []
    assert "stream" in dict(findings(simulated, "ok"))

    needed = check(luneburg, [{"kind": "iio", "device": "Pluto", "uri": server.uri}])
    assert "apt install libiio0" in dict(findings(needed, "failed"))["drivers"]


def test_the_simulator_and_replay_load_no_driver():
    script = (
        "import sys, receiver.api, hardware.simulator.source\n"
        "print({'adi', 'iio', 'hardware.radios.soapy_library'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout == "set()\n"

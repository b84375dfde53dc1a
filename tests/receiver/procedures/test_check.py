import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.standins import fixtures
from tests.standins.soapy import write_table
from tests.stations import write_station

iiod, soapy_args = fixtures.iiod, fixtures.soapy_args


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
        luneburg, [{"kind": "soapy", "args": args, "channels": [0, 1, 2], "noise_switch": switch}]
    )

    assert findings(outcome, "failed") == []
    passed = dict(findings(outcome, "ok"))
    assert passed["channels"] == "3 of 6 are served."
    assert passed["tuning"] == "1,000,000 Hz at 200,000 S/s."
    assert "0.5 and 1 wavelengths apart" in passed["geometry"]
    warnings = " ".join(text for _, text in findings(outcome, "warning"))
    for words in (
        "zeros: 3-5",
        "clipping in channel 1.",
        "at all in channel 2.",
        "raises channel 1 by",
    ):
        assert words in warnings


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
    assert "× real time. Use fewer feeds or beams" in outcome.err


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

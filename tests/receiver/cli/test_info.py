import hashlib

from hardware.captures import Recorder
from hardware.source import Block, Mark, Tuning
from tests.hardware.captures import writers as formats
from tests.hardware.captures.writers import noise

NOON_NS = 1_704_110_400 * 10**9


def _eventful(folder):
    state = {"station": {"steer_deg": 0}, "calibration": None}
    recorder = Recorder(folder / "feeds", state=state, description="[red]roof\x1b[0m", live=False)
    x = noise(3, 1000)
    recorder.write(Block(500, x, Tuning(1.42e9, 1e3), time_ns=NOON_NS))
    recorder.change(2100, "steered to 20°", state | {"station": {"steer_deg": 20}})
    tuning, time_ns = Tuning(1.43e9, 1e3), NOON_NS + 1_500_000_000
    recorder.write(Block(2000, x, tuning, 1.0, time_ns, Mark.CLIPPED, (2,), notes=("overflow",)))
    recorder.write(Block(3000, x, tuning, marks=Mark.LOST))
    recorder.close()


def test_json(luneburg, tmp_path):
    _eventful(tmp_path)
    facts = luneburg("info", ".", "--json").json
    assert (facts["channels"], facts["samples"], facts["lost_samples"]) == (3, 3000, 500)
    assert (facts["sample_rate_hz"], facts["center_hz"], facts["duration_s"]) == (1e3, 1.42e9, 3.5)
    assert facts["gaps"] == [
        {"start": 1500, "samples": 500, "time_s": 1.0, "utc": "2024-01-01T12:00:01.000000000Z"},
        {"start": 3000, "samples": None, "time_s": 2.5, "utc": None},
    ]
    assert [(r["start"], r["center_hz"]) for r in facts["retunes"]] == [(2000, 1.43e9)]
    assert facts["changes"][0]["utc"] == "2024-01-01T12:00:01.600000000Z"
    assert facts["marked_samples"] == {"clipped": 1000, "lost": 1000}
    assert facts["carries"] == ["station"]


def test_text(luneburg, tmp_path):
    _eventful(tmp_path)
    text = luneburg("info", "feeds").out
    for words in (
        "[red]roof\\x1b[0m",
        "3,000 in each channel, and 500 lost",
        "1.42 GHz (from the file)",
        "at 1.000000 s, sample 1,500: 500 samples lost",
        "sample 3,000: an unknown number of samples lost",
        "sample 2,100: steered to 20°",
        "1,000 samples, in channels 2",
        "sample 2,000: overflow",
    ):
        assert words in text


def test_a_capture_of_unknown_tuning_is_described(luneburg, tmp_path):
    formats.npy(tmp_path, noise())
    facts = luneburg("info", "x.npy", "--json").json
    assert (facts["samples"], facts["sample_rate_hz"], facts["center_hz"]) == (321, None, None)
    text = luneburg("info", "x.npy", "--center", "5e6").out
    assert "unknown (give --sample-rate)" in text
    assert "5 MHz (from the option --center)" in text


def test_warnings_go_to_standard_error(luneburg, tmp_path):
    formats.sigmf(tmp_path, noise())
    outcome = luneburg("info", "x.sigmf-data", "--sample-rate", "1e6", "--json")
    assert outcome.json["sample_rate_hz"] == 200e3
    assert "--sample-rate 1000000 is not used" in outcome.err


def test_a_large_capture_is_hashed_on_request(luneburg, tmp_path, monkeypatch):
    monkeypatch.setattr("hardware.captures.opening.open._VERIFY_BYTES", 100)
    formats.hashed(tmp_path, noise())
    assert luneburg("info", "x", "--verify", "--json").json["verified"]
    formats.sigmf(tmp_path, noise(), sha512=hashlib.sha512(b"other").hexdigest())
    assert luneburg("info", "x").code == 0
    outcome = luneburg("info", "x", "--verify")
    assert (outcome.code, "core:sha512" in outcome.err) == (2, True)

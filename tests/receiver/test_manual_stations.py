"""Every station file in the manual and the presets, with only its addresses changed."""

import re
import tomllib

import numpy as np
import pytest

from hardware.radios.radio import parse_args
from receiver import Mark, Receiver
from tests.manual import code_blocks, exercise, ideal_level, station_files
from tests.standins import fixtures
from tests.standins.bench import iio_signal, tone

bench, iiod, soapy_args = fixtures.bench, fixtures.iiod, fixtures.soapy_args

_RADIO = re.compile(r'^[^#\n]*kind = "(soapy|iio)"', re.M)
FILES = station_files()
_WITHOUT_RADIOS = [name for name, text in FILES.items() if not _RADIO.search(text)]
# A tutorial's files need its earlier steps, so the test of that tutorial runs them.
SIMULATED = [name for name in _WITHOUT_RADIOS if not name.startswith("tutorial-")]
# RTL-SDRs are run on their real driver, in a test of their own.
IMITATED = [name for name in FILES if name not in _WITHOUT_RADIOS and "rtlsdr" not in FILES[name]]
# Each source's first connector is on an input that is a multiple of this.
INPUTS = 20


def test_no_radio_in_the_manual_escapes_these_tests():
    assert [n for n, text in code_blocks() if _RADIO.search(text) and n not in FILES] == []
    assert len(IMITATED) >= 9


def ideal_feeds(station):
    """What the station's channels would carry if its radios were perfect."""
    array = station["array"]
    feeds = array.get("feeds") or len(array["feed_angles_deg"])
    rows, inputs = [], []
    for number, source in enumerate(station["source"]):
        for n, channel in enumerate(source.get("channels", [0])):
            inputs.append(INPUTS * number + channel)
            if lens := source.get("lens"):
                lens = lens if isinstance(lens, str) else lens[n]
                rows.append((int(lens[1]) - 1) * feeds + source["feeds"][n])
            else:
                rows.append(len(rows))
    samples = np.zeros((3 * feeds, 4000), np.complex64)
    samples[rows] = tone(inputs, np.arange(4000))
    return samples


@pytest.mark.parametrize("name", IMITATED)
def test_a_station_of_radios_forms_the_right_beam_or_flags_it(name, bench, iiod, tmp_path, caplog):
    text = re.sub(r"addr=[\d.]+", "addr=127.0.0.1", FILES[name])
    text = re.sub(r"(?m)^worker = .*", "", text)  # hosts/test_hosts.py has real workers
    station, serials, servers = tomllib.loads(text), [], []
    for number, source in enumerate(station["source"]):
        if source["kind"] == "iio":
            server = iiod(source["device"], rate_hz=int(station["tuning"]["sample_rate_hz"]))
            server.signal, server.at = iio_signal(server, INPUTS * number), None
            text = text.replace(source["uri"], server.uri)
            servers.append(server)
        else:
            args = parse_args(source["args"])
            serials.append(args.get("serial", f"radio{number}"))
            options = {"model": "twinrx", "addr": args["addr"]} if "addr" in args else {}
            options |= {"first": INPUTS * number, "start_ms": 200 * number}
            bench.plug(args["driver"], serials[-1], **options)
    path = tmp_path / "station.toml"
    path.write_text(text)

    def overflow():
        if serials:
            bench.overflow(serials[-1])
        else:
            servers[-1].fault = "overflow"

    level = ideal_level(path, ideal_feeds(station))
    assert level > 0.02
    exercise(path, overflow, level, tolerance=0.003)

    assert "drift" not in caplog.text
    assert bench.log("network") == []
    for serial in serials:
        assert [line for line in bench.log(serial) if line != "calibrated"] == ["open", "close"]
    for server in servers:
        assert (server.transmits, server.values("raw")) == (False, ["0"])


@pytest.mark.parametrize("name", SIMULATED)
@pytest.mark.slow
def test_a_simulated_station_streams_and_retunes(name, tmp_path):
    path = tmp_path / "station.toml"
    path.write_text(FILES[name])
    tuning = tomllib.loads(FILES[name])["tuning"]
    with Receiver(path, duration_s=20) as receiver:
        blocks = (block for _, block in receiver.blocks())
        before = next(block for block in blocks if not block.marks)
        assert before.samples.any()
        step_hz = tuning["sample_rate_hz"] / 100
        receiver.tune(tuning["center_hz"] + step_hz)
        assert any(Mark.SETTLING in block.marks for block in blocks)
        after = next(block for block in blocks if Mark.SETTLING not in block.marks)
        assert after.samples.any()

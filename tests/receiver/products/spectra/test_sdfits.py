import errno
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from dsp.errors import InputError
from hardware.site import Site
from receiver.products.spectra.sdfits import SdfitsFile, SdfitsLog
from tests.skies import SITE

VERSION_1 = Path(__file__).with_name("sdfits-version-1.fits")


def open_log(path, name="main", live=False):
    return SdfitsLog(path, name, 300, Site(**SITE), live=live)


@pytest.mark.filterwarnings("ignore:Unexpected extra padding", "ignore:Error validating header")
def test_the_file_is_valid_between_any_two_writes(tmp_path, monkeypatch):
    path, states, write_at = tmp_path / "a.fits", [], SdfitsLog._write_at

    def watched(log, offset, data):
        states.append(path.read_bytes())
        write_at(log, offset, data)
        states.append(path.read_bytes())

    monkeypatch.setattr(SdfitsLog, "_write_at", watched)
    log = open_log(path)
    for number in range(4):
        log.write({"DATA": np.full(300, number + 1)})
    log.close()
    counts = []
    for state in states:
        assert len(state) % 2880 == 0
        path.write_bytes(state)
        data = fits.getdata(path, "SINGLE DISH", memmap=False)["DATA"]
        counts.append(len(data))
        assert data.sum() == 300 * sum(range(len(data) + 1))
        assert SdfitsFile(path).rows == len(data)
    assert counts == [0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 4]


def test_a_row_that_meets_a_full_disk_leaves_no_trace(tmp_path, monkeypatch):
    write_at = SdfitsLog._write_at

    def full_once(log, offset, data):
        write_at(log, offset, data)
        monkeypatch.undo()
        raise OSError(errno.ENOSPC, "No space left")

    log = open_log(tmp_path / "a.fits", live=True)
    monkeypatch.setattr(SdfitsLog, "_write_at", full_once)
    log.write({"FRAMES": 1})
    log.write({"FRAMES": 2})
    log.close()
    assert [(notice.code, "1 row" in notice) for notice in log.notices] == [("rows_lost", True)]
    assert fits.getdata(log.path, memmap=False)["FRAMES"].tolist() == [2]


@pytest.mark.parametrize(
    ("name", "stored"),
    [('Orión\'s "belt"', 'Orion\'s "belt"'), ("лъч" * 20, "\\u043b\\u044a\\u0447" * 20)],
)
def test_any_name_makes_a_valid_header(tmp_path, name, stored):
    log = open_log(tmp_path / "a.fits", name)
    log.write({})
    log.close()
    with fits.open(log.path, memmap=False) as file:
        file.verify("exception")
        assert file[0].header["OBJECT"] == file[1].data["OBJECT"][0] == stored
        assert file[1].columns.names[6] == "DATA"
    assert SdfitsFile(log.path).rows == 1


def test_version_1_is_read_and_a_later_one_is_refused(tmp_path):
    file = SdfitsFile(VERSION_1)
    ((_, records),) = file.chunks()
    assert (file.site, file.bins, file.rows) == (Site(**SITE), 16, 2)
    assert records["DATA"].argmax(axis=1).tolist() == [12, 12]
    lacking = file.columns(records, ["TUNEFREQ", "BEAMTILT"])
    assert lacking.tolist() == [(records["CRVAL1"][0], 0)] * 2
    (path := tmp_path / "a.fits").write_bytes(VERSION_1.read_bytes())
    fits.setval(path, "LUNEVERS", value=3, ext=1)
    with pytest.raises(InputError, match="version 2, not 3"):
        SdfitsFile(path)


@pytest.mark.parametrize("size", [1000, 3000])
def test_a_cut_header_before_a_long_run_of_zeros_is_refused_unread(tmp_path, size):
    with (tmp_path / "a.fits").open("wb") as file:
        file.write(VERSION_1.read_bytes()[:size].replace(b"END ", b"    "))
        file.truncate(600_000_000)
    tracemalloc.start()
    with pytest.raises(InputError, match="not readable"):
        SdfitsFile(tmp_path / "a.fits")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 10e6


@pytest.mark.parametrize("size", [2880, 3000, 5760])
def test_a_file_cut_in_its_header_is_refused(tmp_path, size):
    (tmp_path / "a.fits").write_bytes(VERSION_1.read_bytes()[:size])
    with pytest.raises(InputError, match="not readable as this receiver's SDFITS"):
        SdfitsFile(tmp_path / "a.fits")

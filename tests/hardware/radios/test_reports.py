import socket

import pytest

from dsp.notices import warning
from hardware.radios.reports import RECORD, Chunk, Reports, RunEnd, encoded


@pytest.mark.parametrize("piece", [1, 57, 10_000])
def test_reports_come_whole_however_their_bytes_are_cut(piece):
    plain = Chunk(3, 2**40, 2**40 + 7, -1.5, 2.5, True, 4)
    told = plain._replace(notices=(warning("overflow", "9 samples lost."),))
    data = RECORD.pack(*plain[:-1], 0) + encoded(told) + encoded(RunEnd(3, None))
    ours, theirs = socket.socketpair()
    reports, arrived = Reports(ours), []
    with theirs:
        for at in range(0, len(data), piece):
            theirs.sendall(data[at : at + piece])
            arrived += reports.arrived()
        assert reports.arrived() == []
    with ours, pytest.raises(EOFError):
        reports.arrived()
    assert arrived == [plain, told, RunEnd(3, None)]
    assert arrived[1].notices[0].code == "overflow"

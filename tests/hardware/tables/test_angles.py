import numpy as np
import pytest

from dsp.errors import InputError
from hardware.tables.angles import read_angle_table


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "angles.csv").write_text(text, encoding)
    return read_angle_table(tmp_path / "angles.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time_s,azimuth_deg\n0,-110\n2.5,110\n", "utf-8"),
        ("Sweep 3\r\n\r\nAzimuth (°);Time (s)\r\n−110;0\r\n110;2,5\r\n;\r\n", "utf-8-sig"),
        ("t [ms]\tangle [deg]\tnote\n0\t-110\tstart\n2500\t110\t\n", "utf-16"),
    ],
)
def test_it_reads_as_spreadsheets_save_it(tmp_path, text, encoding):
    table = read(tmp_path, text, encoding)
    assert (table.time_s.tolist(), table.azimuth_deg.tolist()) == ([0, 2.5], [-110, 110])


def test_a_log_may_pass_north(tmp_path):
    rows = [f"{n},{(350 + 2 * n) % 360}" for n in range(12)]
    table = read(tmp_path, "\n".join(["time_s,azimuth_deg", *rows]))
    assert np.diff(table.azimuth_deg).tolist() == [2] * 11


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time_s,azimuth_deg\n0,0\n2,10\n1,20", "line 4: the time goes back"),
        ("time_s,azimuth_deg\n0,10\n2,10", "does not change"),
        ("time_s,azimuth_deg\n0,10\n2,1e30", "line 3: 1e.30° is no azimuth"),
        ("time,azimuth\n0,-1.9\n2,1.9", "degrees or radians"),
        ("azimuth_deg\n0\n2", "Add time_s"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)

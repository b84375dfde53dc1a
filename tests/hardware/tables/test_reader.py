import csv
import io
import tracemalloc

import numpy as np
import pytest

from dsp.errors import InputError
from hardware.tables.reader import DECIBELS, DEGREES, Column, read_table
from tests.dsp.refusals import refused

COLUMNS = (
    Column("channel", ("ch",), whole=True),
    Column("phase", units=DEGREES),
    Column("gain", units=DECIBELS, required=False, blank=0.0),
)
PLAIN = "channel,phase_deg,gain_db\n0,-1.5,0.25\n1,1200,0\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "t.csv", COLUMNS)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace("\n", "\r\n").replace(",", "\t"), "utf-16"),
        ("sep=;\nCh;Phase [°];Gain (dB)\n0;-1,5;0,25\n1;1 200;0\n;;\n", "cp1252"),
        ("Ch;Phase;Gain\n0;-1,5;0,25\n1;1.200,0;0\n", "utf-8"),
        ('channel,phase,gain\n"0","-1,5","0,25"\n"1","1200","0"\n', "utf-8"),
        ("Phase, channel and gain\nof 3 May\n\n" + PLAIN + "# end\n#####\n#NOTE\n```\n", "utf-8"),
        ("# channel phase_deg gain_db\n0.0e0 -1.5e+00 2.5E-1\n1 1.2D3 0 # ok\n", "utf-8"),
        ("Ch  Phase [deg.]  Gain [dB]\n-----\n 0  −1.5°  +.25dB\n 1  1200.  0\n", "utf-8"),
        ('note,GAIN,phase,channel,\n,dB,deg,\n"a, b",0.25,-1.5,0,\nx,,1200,1,\n', "utf-8"),
        (f"channel,phase\n,rad\n0,{np.radians(-1.5)}\n1,{np.radians(1200)}\n", "utf-8"),
        ("channel|phase|gain\n0|-1.5|0.25\nchannel|phase|gain\n1|1200\n", "utf-8"),
    ],
)
def test_every_way_of_saving_reads_the_same(read, text, encoding):
    values = read(text, encoding).values
    assert values["channel"].tolist() == [0, 1]
    np.testing.assert_allclose(values["phase"], [-1.5, 1200])
    assert values.get("gain", np.array([0.25, 0])).tolist() == [0.25, 0]
    assert ("gain" in values) == ("gain" in text.lower())


def test_lines_units_and_other_columns_are_reported(read):
    table = read("title\nchannel,phase (rad),cable\n\n0,1,red\n")
    assert (table.lines.tolist(), table.ignored) == ([4], ("cable",))
    assert table.units == {"channel": "", "phase": "rad"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no line names the columns"),
        ("0,1,2\n", "channel,phase_deg"),
        ("channel,gain\n0,1\n", "no column gives the phase"),
        ("channel,phase\n", "no rows"),
        ("channel,phase,phase_rad\n0,1,1\n", "both 'phase' and 'phase_rad'"),
        ("channel,phase,gian_db\n0,1,1\n", "'gian_db' is not understood"),
        ("channel,phase,gain (linear)\n0,1,1\n", "units: db"),
        ("channel,phase\n0,1,5\n", "line 2: 3 cells under 2"),
        ("channel;phase\n0;1,234\n1;1.5\n", "one decimal mark"),
        ("channel;phase\n0;1.234\n", "line 2, phase: '1.234' may hold"),
        ('channel,phase\n0,"1,234"\n', "thousands"),
        ("channel,phase\n0,1\n1,#N/A\n", "line 3, phase: '#N/A' is not a number"),
        ("phase,channel\n1,0\n#DIV/0!,1\n", "line 3, phase: '#DIV/0!' is not a number"),
        ("channel;phase\n0;1\n#NV;1\n", "line 3, channel: '#NV' is not a number"),
        ("channel,phase\n0,1\n#####,1\n", "line 3, channel: '#####' is not a number"),
        ("channel,phase\n0,1\n1,nan\n", "not a number"),
        ("channel,phase\n0,1e999\n", "not a finite"),
        ("channel,phase\n0,1.2.3\n", "not a finite"),
        ("channel,phase_deg\n0,1 rad\n", "this column's unit"),
        ("channel,phase\n0.5,1\n", "not a whole"),
        ("channel,phase\n0,\n", "line 2, phase: the cell is empty"),
        ("channel phase gain\n0 1\n", "2 cells under 3"),
    ],
)
def test_what_is_doubtful_is_refused_by_cause(read, text, cause):
    with pytest.raises(InputError, match=r"t\.csv") as refusal:
        read(text)
    assert cause in str(refusal.value)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("at", range(3))
def test_cells_of_several_lines_as_a_spreadsheet_quotes_them(read, separator, at):
    notes = ["note", "start,\nby hand", '\n# a 5" cable\n\n"B"', "", "3 m\n12,5 dB"]
    rows = [["channel", "phase\n(deg)"], *([n, 10 * n] for n in range(4))]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(
        [*row[:at], note, *row[at:]] for row, note in zip(rows, notes, strict=True)
    )
    table = read(text.getvalue())
    assert table.values["phase"].tolist() == [0, 10, 20, 30]
    assert table.lines.tolist() == [3, 5, 9, 10]


@pytest.mark.parametrize("notes", [('"', '"', '"'), ('"red', "", 'a 5"'), ('"red', "", "")])
def test_a_stray_quote_swallows_no_row(read, notes):
    rows = [f"{n},{10 * n},{note}" for n, note in enumerate(notes)]
    assert read("\n".join(["channel,phase,note", *rows])).values["phase"].tolist() == [0, 10, 20]


def test_a_long_table_takes_a_few_times_its_size(tmp_path):
    phase_deg = np.random.default_rng(1).uniform(-180, 180, 10_000).round(8)
    rows = "".join(f"{n},{phase:.8f}\n" for n, phase in enumerate(phase_deg))
    size = (tmp_path / "t.csv").write_text(f"channel,phase\n{rows}")
    tracemalloc.start()
    try:
        table = read_table(tmp_path / "t.csv", COLUMNS)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(table.values["phase"], phase_deg)
    assert peak < 4 * size


def test_the_limits_on_lines_hold(read, monkeypatch):
    with refused("table_too_large", "line 2"):
        read("channel,phase\n" + "," * 200_000)
    monkeypatch.setattr("hardware.tables.reader.MAX_ROWS", 300)
    with refused("table_too_large", "line 301"):
        read("channel,phase\n" + "0,1\n" * 400)

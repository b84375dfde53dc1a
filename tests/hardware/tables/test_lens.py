import numpy as np
import pytest

from dsp.errors import InputError
from dsp.geometry import Geometry
from hardware.tables.lens import read_lens_table
from tests.dsp.scenes import aperture_voltage

PAIR = Geometry((2.2, 3.3), (-3.0, 3.0))
ANGLES_DEG = np.arange(-180, 180.1, 1.0)
AZIMUTH_DEG = np.linspace(-80, 80, 401)


def true_voltage(offset_deg):
    """Lopsided and complex, so that a mirrored angle or a conjugate would show."""
    offset_deg = (offset_deg + 180) % 360 - 180
    lean = np.exp(2j * np.sin(np.radians(offset_deg)))
    return (aperture_voltage(offset_deg - 1) + 1e-3) * lean / 1.001


def rows(angles_deg=ANGLES_DEG, form="{:.2f},{:.4f},{:.3f}", gain=1.0, phase=np.degrees):
    voltage = gain * true_voltage(angles_deg)
    columns = angles_deg, 20 * np.log10(np.abs(voltage)), phase(np.angle(voltage))
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


HEAD = "offset_deg,gain_db,phase_deg\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "lens.csv").write_bytes(text.encode(encoding))
        return read_lens_table(tmp_path / "lens.csv", PAIR).voltages(PAIR, AZIMUTH_DEG, 1.0)

    return read


EXPECTED = np.tile(true_voltage(AZIMUTH_DEG[:, None] - [-3, 3]), 3)
SHUFFLED_DEG = np.random.default_rng(1).permutation(np.append(ANGLES_DEG, [0, 5, 5]))
SAVED = {
    "plain": HEAD + rows(),
    "0 to 360": HEAD + rows(ANGLES_DEG + 180),
    "unsorted and repeated": HEAD + rows(SHUFFLED_DEG),
    "front half": HEAD + rows(np.arange(-90, 90.1)),
    "phase from 0 to 360": HEAD + rows(phase=lambda p: np.degrees(p) % 360),
    "unwrapped phase": HEAD + rows(phase=lambda p: np.degrees(np.unwrap(p))),
    "radians": "Angle,Amplitude (dB),Phase (rad)\n" + rows(form="{},{},{}", phase=np.asarray),
    "dBi": "Theta [deg],Gain [dBi],Phase [deg]\n" + rows(gain=25),
    "spreadsheet": "Messung Linse 1\r\nAzimuth (°);Mag (dB);Phase (°);Freq (MHz)\r\n"
    + rows(form="{:.2f};{:.4f};{:.3f};1420\r").replace(".", ","),
    "real and imaginary": "angle re im\n"
    + "".join(f"{a} {true_voltage(a).real} {true_voltage(a).imag}\n" for a in ANGLES_DEG),
}

HALF_DEG = ANGLES_DEG[180:]
CST = "Theta [deg.]  Phi   [deg.]  Abs({0})[{3}]   Abs({1})[{3}]  Phase({1})[deg.]  Abs({2})[{3}]  "
CST += "Phase({2})[deg.]  Ax.Ratio[dB    ]\n" + "-" * 99 + "\n"
HFSS = '"Freq [GHz]","Phi [deg]","Theta [deg]",'


def fields(form, angles_deg=ANGLES_DEG, gain=1.0):
    """Rows that may use the angle a or its negative, and any form of the voltage v."""
    return "".join(
        form.format(
            a=a,
            minus=-a,
            v=v,
            mag=abs(v),
            power=abs(v) ** 2,
            db=20 * np.log10(abs(v)),
            half=10 * np.log10(abs(v)),
            deg=np.angle(v, deg=True),
            rad=np.angle(v),
        )
        + "\n"
        for a, v in zip(angles_deg, gain * true_voltage(angles_deg), strict=True)
    )


SAVED |= {
    "analyser": "Angle (deg),S21 Log Mag (dB),S21 Phase (deg)\n" + rows(),
    "with a cross-polar column": "theta,gain_db,phase_deg,Abs(Cross)[dB]\n"
    + rows(form="{},{},{},-60"),
    "analyser, terse": "Angle,S21(DB),S21(DEG),S11(DB)\n" + fields("{a},{db},{deg},-20"),
    "analyser, parts": "az;re:Trc1_S21;im:Trc1_S21\n" + fields("{a};{v.real};{v.imag}"),
    "CST in dBi": CST.format("Dir.", "Cross", "Copol", "dBi   ")
    + fields("{a} 90 0 -60 12 {db} {deg} 40", gain=25),
    "CST in dB(V/m)": CST.format("E   ", "Theta", "Phi  ", "dB(V/m)")
    + fields("{a} 0 0 {db} {deg} -60 12 40"),
    "CST in V/m, along phi": CST.format("E   ", "Theta", "Phi  ", "V/m   ")
    + fields("90 {a} 0 0 0 {mag} {deg} 40"),
    "CST in power": CST.format("Grlz", "Cross", "Copol", "      ")
    + fields("{a} 90 0 0 0 {power} {deg} 40"),
    "CST in two halves": CST.format("Dir.", "Cross", "Copol", "dBi")
    + fields("{a} 90 0 -60 0 {db} {deg} 40", HALF_DEG)
    + fields("{minus} 270 0 -60 0 {db} {deg} 40", -HALF_DEG),
    "CST in two halves of opposite sign": CST.format("Dir.", "Theta", "Phi", "dBi")
    + fields("{a} 0 0 {db} {deg} -60 0 40", HALF_DEG)
    + fields("{minus} 180 0 {db} {deg} -60 0 40", -HALF_DEG, -1),
    "HFSS": f'{HFSS}"dB(rETheta) []","ang_deg(rETheta) [deg]"\n' + fields("1.42,0,{a},{db},{deg}"),
    "HFSS gain": f'{HFSS}"dB(GainTotal) []","dB(GainL3X) []",'
    '"dB(GainL3Y) []","ang_rad(rEL3Y) [rad]"\n' + fields("1.42,0,{a},0,-50,{db},{rad}"),
    "HFSS dB10": f'{HFSS}"dB10(rEPhi) []","cang_deg(rEPhi) [deg]"\n'
    + fields("1.42,0,{a},{half},{deg}"),
    "FEKO": "#No. of Theta Samples: 361\n"
    '#  "Theta" "Phi" "Re(Etheta)" "Im(Etheta)" "Re(Ephi)" "Im(Ephi)"\n'
    + fields("{a} 0 1e-5 0 {v.real} {v.imag}"),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_true_pattern(read, way):
    np.testing.assert_allclose(read(SAVED[way], "cp1252"), EXPECTED, atol=1e-4)


def test_the_coarsest_table_allowed_is_good_to_55_db(read):
    error = read(HEAD + rows(np.arange(-101, 101, 2.25) + 0.75)) - EXPECTED
    assert 20 * np.log10(np.abs(error).max()) < -55


@pytest.mark.parametrize(("key", "gains"), [("feed", [1, 0.5j]), ("channel", 0.8 ** np.arange(6))])
def test_one_pattern_for_each(read, key, gains):
    parts = [rows(form=f"{n},{{}},{{}},{{}}", gain=gain) for n, gain in enumerate(gains)]
    voltages = read(f"{key},{HEAD}" + "".join(reversed(parts)))
    np.testing.assert_allclose(voltages, EXPECTED * np.resize(gains, 6), atol=1e-4)


REFUSED = {
    "too coarse. It steps": HEAD + rows(ANGLES_DEG[::5]),
    "steps from 29° to 40°": HEAD + rows(ANGLES_DEG[(ANGLES_DEG < 30) | (ANGLES_DEG > 39)]),
    "has no phase": "offset_deg,gain_db\n" + rows(form="{},{}"),
    "even across nulls": HEAD + rows(phase=np.zeros_like),
    "degrees or radians": "offset,gain,phase\n" + rows(phase=np.asarray),
    "linear or in dB": "offset,gain,phase\n" + rows(gain=1e9),
    "no column gives the response": "offset,phase\n" + rows(form="{0},{2}"),
    "cover 0° to 179°": HEAD + rows(ANGLES_DEG[180:]),
    "cover -30° to 30°": HEAD + rows(ANGLES_DEG[150:211]),
    "1 angles": HEAD + rows(np.zeros(1)),
    "lines 182 and 363 give different": HEAD + rows() + "0,-10,0\n",
    "peaks at 21°": HEAD
    + "".join(f"{a + 20},{rows(np.array([a]), '{1},{2}')}" for a in ANGLES_DEG),
    "too coarse for its phase": HEAD + rows(gain=np.exp(1j * ANGLES_DEG)),
    "no main lobe": HEAD + rows(form="{0},0,{2}"),
    "no rows for feed 1": f"feed,{HEAD}" + rows(form="0,{},{},{}"),
    "line 2: the array has no feed 2": f"feed,{HEAD}" + rows(form="2,{},{},{}"),
    "'S21 Lin Mag (U)' is not understood": "Angle (deg),S21 Lin Mag (U),S21 Phase (deg)\n" + rows(),
    "2 cuts at different phi": f'{HFSS}"dB(rEPhi) []","ang_deg(rEPhi) [deg]"\n'
    + fields("1,0,{a},{db},{deg}\n1,90,{a},{db},{deg}"),
    "about equally strong": CST.format("Dir.", "Theta", "Phi", "dBi")
    + fields("{a} 45 0 {db} {deg} {db} {deg} 40"),
    "phi, has no phase": f'{HFSS}"dB(rEPhi) []","dB(rETheta) []","ang_deg(rETheta) [deg]"\n'
    + fields("1,0,{a},{db},-60,{deg}"),
    "not the total": f'{HFSS}"dB(rETotal) []","ang_deg(rEPhi) [deg]"\n' + rows(form="1,0,{},{},{}"),
    "different cuts, frequencies": "Theta [deg],dB(rEPhi) [] - Phi='0',dB(rEPhi) [] - Phi='90'\n"
    + rows(),
    "2 frequencies": f"freq,{HEAD}" + rows(form="1,{},{},{}") + rows(form="2,{},{},{}"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_unusable_table_is_refused_by_cause(read, cause):
    with pytest.raises(InputError, match=r"lens\.csv") as refusal:
        read(REFUSED[cause])
    assert cause in str(refusal.value)

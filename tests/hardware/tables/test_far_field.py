"""Solvers' own files, which hold several cuts and frequencies."""

import numpy as np
import pytest

from dsp.geometry import Geometry
from hardware.tables.far_field import Cut
from hardware.tables.lens import read_lens_table
from tests.dsp.refusals import refused

ONE = Geometry((2.2, 3.3), (0.0,))
AZIMUTH_DEG = np.linspace(-80, 80, 33)
THETA_DEG, PHI_DEG = np.arange(0, 181, 3.0), (0, 90, 180, 270, 360)
FREQUENCIES_HZ = (1.40e9, 1.42e9)


def copolar(theta_deg, phi_deg, hz):
    """Elliptical and lopsided, so that the wrong cut, side or frequency would show."""
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    x, y = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi)
    width = (hz / 1.4e9) ** 2 * (6 * x**2 + 3 * y**2)
    return np.cos(theta / 2) ** 4 * np.exp(-width + 0.5j * x - 0.3j * y)


def spherical(theta_deg, phi_deg, hz):
    """Re and Im of E_theta and E_phi, for a field that is polarised along x by Ludwig 3."""
    field, phi = copolar(theta_deg, phi_deg, hz), np.radians(phi_deg)
    parts = (field * np.cos(phi), -field * np.sin(phi))
    return " ".join(f"{part.real: .8e} {part.imag: .8e}" for part in parts)


def feko(frequencies_hz=FREQUENCIES_HZ):
    text = "##File Type: Far field\n##File Format: 4\n** File exported by FEKO kernel\n"
    for hz in frequencies_hz:
        text += f"\n#Request Name: FarField1\n#Frequency:   {hz:.8E}\n"
        text += "#No. of Theta Samples: 61\n#No. of Phi Samples: 5\n#No. of Header Lines: 1\n"
        text += '#   "Theta"  "Phi"  "Re(Etheta)"  "Im(Etheta)"  "Re(Ephi)"  "Im(Ephi)"'
        text += '  "Gain(Theta)"  "Gain(Phi)"  "Gain(Total)"\n'
        for phi in PHI_DEG:
            text += "".join(f"  {t} {phi} {spherical(t, phi, hz)} 0 0 0\n" for t in THETA_DEG)
    return text


def cst(frequencies_hz=FREQUENCIES_HZ):
    text = "// CST Farfield Source File\n \n// Version:\n3.0 \n\n// Data Type\nFarfield \n\n"
    text += f"// #Frequencies\n{len(frequencies_hz)}\n// Position\n0 0 0\n// zAxis\n0 0 1\n"
    text += "// xAxis\n1 0 0\n// Radiated/Accepted/Stimulated Power , Frequency\n"
    text += "".join(f"0.49\n0.498\n0.5\n{hz:e}\n\n" for hz in frequencies_hz)
    for hz in frequencies_hz:
        text += "// >> Total #phi samples, total #theta samples\n5 61\n\n// >> Phi, Theta, ...\n"
        text += "".join(f" {p} {t} {spherical(t, p, hz)}\n" for p in PHI_DEG for t in THETA_DEG)
    return text


def grasp(frequencies_hz=FREQUENCIES_HZ[1:]):
    text = ""
    for hz in frequencies_hz:
        for phi in (0, 90):
            text += f"Field data in cuts\n -0.18E+03  0.3E+01  121  {phi:.4E}  3  1  2\n"
            fields = copolar(np.arange(-180, 181, 3), phi, hz)
            text += "".join(f" {field.real:.9E} {field.imag:.9E} 0.1E-05 0.0\n" for field in fields)
    return text


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments):
        (tmp_path / "lens.txt").write_text(text)
        return read_lens_table(tmp_path / "lens.txt", ONE, *arguments)

    return read


def shape(lens):
    voltages = lens.voltages(ONE, AZIMUTH_DEG, 1.0)[:, 0]
    return voltages / voltages[16]


@pytest.mark.parametrize("write", [feko, cst, grasp])
@pytest.mark.parametrize("phi_deg", [0, 90])
def test_the_named_cut_is_read_at_the_nearest_frequency(read, write, phi_deg):
    lens = read(write(), 1.415e9, Cut(phi_deg))
    np.testing.assert_allclose(shape(lens), copolar(AZIMUTH_DEG, phi_deg, 1.42e9), atol=1e-4)
    assert lens.frequency_hz == (None if write is grasp else 1.42e9)


def test_a_feed_that_looks_along_x(read):
    text = ""
    for theta_deg in (80, 90):
        fields = copolar(np.arange(0, 360, 3) * 90 / theta_deg, 0, 1.4e9)
        text += f"Conical\n0 3 120 {theta_deg} 1 2 2\n"
        text += "".join(f"{field.real} {field.imag} 0 0\n" for field in fields)
    lens = read(text, None, Cut(theta_deg=90))
    np.testing.assert_allclose(shape(lens), copolar(AZIMUTH_DEG, 0, 1.4e9), atol=1e-4)


@pytest.mark.parametrize("write", [feko, cst, grasp])
@pytest.mark.parametrize("cut", [None, Cut(45)])
def test_several_cuts_are_refused_as_such(read, write, cut):
    with refused("cut_needed", "0°, 90°"):
        read(write(), 1.42e9, cut)


@pytest.mark.parametrize("write", [feko, cst, grasp])
def test_close_frequencies_are_never_averaged(read, write):
    with refused("several_frequencies"):
        read(write(FREQUENCIES_HZ), None, Cut(0))


@pytest.mark.parametrize("write", [cst, grasp])
def test_a_damaged_file_is_refused(read, write):
    lines = write().splitlines()
    for damaged in (lines[:-9], lines[:60] + lines[61:], [*lines[:-1], "nan " * 4]):
        with refused("file_damaged"):
            read("\n".join(damaged), 1.42e9, Cut(0))


def test_a_pattern_of_another_frequency_is_told(read):
    lens = read(feko([1.4e9]), 5.8e9, Cut(0))
    assert lens.notices(1.42e9) == []
    (notice,) = lens.notices(5.8e9)
    assert (notice.code, "1400 MHz" in notice) == ("lens_table_frequency", True)

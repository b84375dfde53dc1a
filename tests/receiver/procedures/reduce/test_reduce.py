"""`reduce` on rows that are written directly, with known contents."""

from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import AltAz, get_sun
from astropy.io import fits
from astropy.time import Time

from hardware.source import Tuning
from receiver.station.beam import Beam
from tests.receiver.procedures.reduce.runs import BINS, CYCLES, FRAMES, TUNING, UTC, column, write
from tests.skies import LOCATION, broadside, lsrk_km_s, offline_astropy

RIPPLE = 1e-9 * (1 + 0.2 * np.sin(40 * CYCLES)) * (1 + CYCLES)
LINE = 0.5 ** (4 * (CYCLES / 0.05) ** 2)

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_an_off_run_removes_the_ripple_and_loads_give_kelvin(luneburg):
    receiver_k = 100 + 60 * CYCLES
    for folder, sky_k in (("on", 15 + 40 * LINE), ("off", 10), ("hot", 290), ("cold", 77)):
        write(folder, RIPPLE * (receiver_k + sky_k))
    outcome = luneburg("reduce", "on", "--off", "off", "--hot", "hot", "--cold", "cold", "--json")
    (beam,) = outcome.json["beams"]
    assert [n.key for n in outcome.notices if n.code == "load_assumed"] == ["hot_k", "cold_k"]
    assert (beam["receiver_k"], beam["system_k"]) == pytest.approx((100, 110), rel=0.01)
    kelvin = column("on/reduced/main.spectrum.csv", "temperature_k")
    band = abs(CYCLES) <= 0.4
    assert kelvin == pytest.approx(5 + 40 * LINE[band], abs=4)
    assert beam["radiometer_noise"] == pytest.approx(115 * (2 / 4 / FRAMES) ** 0.5, rel=0.05)
    assert beam["noise"] == pytest.approx(beam["radiometer_noise"], rel=0.15)
    drift_k = column("on/reduced/main.drift.csv", "temperature_k")
    assert drift_k == pytest.approx([115 + 40 * LINE[band].mean()] * 4, rel=0.01)


def test_another_beam_of_another_gain_is_a_reference(luneburg):
    write("run", RIPPLE * (1 + 0.3 * LINE), "café")
    write("run", RIPPLE * 1.7, "side")
    result = luneburg("reduce", "run", "--off-beam", "side", "--object", "Bärnard's", "--json").json
    (beam,) = result["beams"]
    assert (beam["name"], beam["unit"]) == ("café", "ratio")
    assert beam["line"]["peak"] == pytest.approx(0.3, rel=0.03)
    assert fits.getval("run/reduced/café.spectrum.fits", "OBJECT") == "Barnard's"


def test_the_baseline_keeps_out_of_the_velocities_given(luneburg):
    write("on", 1e-9 * (1 + CYCLES) * (1 + 0.3 * LINE))
    found = luneburg("reduce", "on", "--json").json["beams"][0]["line"]
    low, high = found["velocity_km_s"] - 15, found["velocity_km_s"] + 15
    peaks = [
        luneburg("reduce", "on", "--line", *line, "--overwrite", "--json").json["beams"][0]["line"]
        for line in ((low, high), (high, high + 20))
    ]
    assert (found["peak"], peaks[0]["peak"]) == pytest.approx((0.3, 0.3), rel=0.03)
    assert peaks[1]["peak"] < 0.28


def test_a_line_in_absorption_is_fitted(luneburg):
    write("on", 1e-9 * (1 + CYCLES) * (1 - 0.4 * LINE))
    line = luneburg("reduce", "on", "--json").json["beams"][0]["line"]
    assert (line["peak"], line["width_km_s"]) == pytest.approx((-0.4, 10.55), rel=0.03)


def test_a_line_that_the_baseline_cuts_at_the_edge_of_the_band_is_told(luneburg):
    write("on", 1e-9 * (1 + np.roll(LINE, 90)))
    write("off", 1e-9 * np.ones(BINS))
    assert "fills the band" in luneburg("reduce", "on").notice("line_fills_band")
    (beam,) = luneburg("reduce", "on", "--off", "off", "--overwrite", "--json").json["beams"]
    assert (beam["line"]["peak"], beam["warnings"]) == (pytest.approx(1, rel=0.02), [])


def test_a_target_off_the_centre_of_the_beam_has_its_own_doppler_shift(luneburg):
    time = Time(Time(UTC).unix + 2, format="unix")
    centre = broadside(time)
    target = type(centre)(centre.ra.deg + 6, centre.dec.deg + 4, unit="deg")
    write("drift", 1e-9 * (1 + LINE))
    tracking = Beam(ra_deg=target.ra.deg, dec_deg=target.dec.deg)
    write("tracked", 1e-9 * (1 + LINE), beams=[tracking] * 4)
    assert abs(lsrk_km_s(target, time) - lsrk_km_s(centre, time)) > 1
    for command in (["drift", "--target", f"{target.ra.deg},{target.dec.deg}"], ["tracked"]):
        line = luneburg("reduce", *command, "--json").json["beams"][0]["line"]
        assert line["velocity_km_s"] == pytest.approx(lsrk_km_s(target, time), abs=0.08)


def test_flags_in_a_strong_row_leave_no_hole_and_a_weak_carrier_goes_from_every_row(luneburg):
    power, flags = np.full((40, BINS), 1e-9), np.zeros((40, BINS))
    power[10:20] *= 5
    power[12, 100], flags[12:18, 100] = 1e-6, 2
    power[:, 150] *= 1.3
    flags[::7, 150] = 1
    write("on", power, rows=40, flags=flags)
    assert luneburg("reduce", "on").code == 0
    ratio = column("on/reduced/main.spectrum.csv", "ratio")
    assert np.nanmax(abs(ratio)) < 0.01
    assert (np.flatnonzero(np.isnan(ratio)) + 26).tolist() == [149, 150, 151]
    assert luneburg("reduce", "on", "--keep-flagged", "--overwrite").code == 0
    assert column("on/reduced/main.spectrum.csv", "ratio")[100 - 26] > 10


def sun_azimuth_deg(seconds):
    times = Time(Time(UTC).unix + seconds, format="unix")
    with offline_astropy():
        sun = get_sun(times).transform_to(AltAz(obstime=times, location=LOCATION))
    return np.degrees(np.arcsin(-np.sin(sun.az.rad) * np.cos(sun.alt.rad)))


@pytest.mark.parametrize("row_s", [60, 120, 200])
def test_a_transit_through_fringes_gives_the_fringe_and_its_envelope(luneburg, row_s):
    seconds, knots = np.arange(10_800) + 0.5, np.linspace(0, 10_800, 19)
    azimuth = np.radians(np.interp(seconds, knots, sun_azimuth_deg(knots)) - 0.2)
    lenses = np.exp(2j * np.pi * np.outer(np.sin(azimuth), [-2.2, 0, 3.3]) / 0.211) @ [
        0.4,
        0.2,
        0.4,
    ]
    beam = abs(lenses) ** 2 * 0.5 ** (np.degrees(azimuth) / 5) ** 2
    power = 1 + 10 * beam.reshape(-1, row_s).mean(axis=1)
    write("sun", np.outer(power, np.ones(16)), rows=len(power), row_s=row_s)
    outcome = luneburg("reduce", "sun", "--target", "sun", "--json")
    transit = outcome.json["beams"][0]["transit"]
    central_deg = np.degrees(np.ptp(azimuth[(beam > 0.5) & (abs(azimuth) < 0.02)]))
    assert (transit["hpbw_deg"], transit["envelope_deg"]) == pytest.approx(
        (central_deg, 10), rel=0.02
    )
    assert (transit["peak"], transit["pointing_error_deg"]) == pytest.approx((130, 0.2), rel=0.03)
    assert outcome.codes == ["rows_too_long"] * (row_s == 200)


@pytest.mark.parametrize(("target", "steer_deg"), [((), 0), (("--target", "sun"), 4)])
def test_a_transit_gives_the_width_and_the_pointing_error(luneburg, target, steer_deg):
    azimuth_deg = sun_azimuth_deg(60 * np.arange(180) + 30)
    lobe = np.sinc(0.8859 * (azimuth_deg - steer_deg - 0.7) / 8) ** 2
    power = 1e-9 * np.outer(1 + lobe + np.linspace(0, 0.1, 180), np.ones(32))
    write("sun", power, rows=180, row_s=60, beams=[Beam(steer_deg=steer_deg)] * 180)
    transit = luneburg("reduce", "sun", *target, "--json").json["beams"][0]["transit"]
    assert (transit["target"], transit["envelope_deg"]) == ("the Sun", None)
    assert transit["hpbw_deg"] == pytest.approx(8, rel=0.03)
    assert transit["pointing_error_deg"] == pytest.approx(0.7, abs=0.03)


def test_a_band_narrower_than_the_change_of_doppler_shift_stays_topocentric(luneburg):
    write("on", np.ones(16), row_s=10**7, tunings=[Tuning(1420.4e6, 1e3)] * 4)
    outcome = luneburg("reduce", "on", "--json")
    assert (outcome.json["beams"][0]["frame"], outcome.codes[0]) == ("TOPOCENT", "left_topocentric")


def test_a_drifting_gain_is_no_transit(luneburg):
    write("on", 1e-9 * np.outer(np.linspace(1, 2, 60), np.ones(32)), rows=60, row_s=180)
    outcome = luneburg("reduce", "on", "--target", "sun", "--json")
    (beam,) = outcome.json["beams"]
    assert (beam["transit"], beam["line"]) == (None, None)
    assert outcome.codes == ["no_transit"]


def test_rows_of_another_tuning_or_steering_are_not_averaged_in(luneburg):
    beams = [Beam(steer_deg=9), *[Beam()] * 5, Beam(tilt_deg=1, method="designed")]
    write(
        "on",
        np.ones(BINS),
        rows=7,
        beams=beams,
        tunings=[TUNING] * 4 + [Tuning(1e9, 1e6)] * 2 + [TUNING],
    )
    (beam,) = luneburg("reduce", "on", "--json").json["beams"]
    assert (beam["rows"], "3 of 7" in beam["warnings"][0]) == (3, True)
    (beam,) = luneburg("reduce", "on", "--start", 4, "--duration", 2, "--overwrite", "--json").json[
        "beams"
    ]
    assert (beam["rows"], beam["warnings"]) == (2, [])


def test_a_change_of_gain_is_told_and_a_burst_or_a_transit_is_not(luneburg):
    write("hot", 3 * RIPPLE)
    write("cold", 2 * RIPPLE)
    n = np.arange(40)
    for folder, level, told in (
        ("gain", np.interp(n, [10, 12], [1, 10**0.1]), True),
        ("burst", 1 + np.isin(n, [0, 20, 21]), False),
        ("transit", 1 + 20 * 0.5 ** (4 * ((n - 20) / 8) ** 2), False),
    ):
        write(folder, np.outer(level, RIPPLE), rows=40)
        outcome = luneburg("reduce", folder, "--hot", "hot", "--cold", "cold")
        assert (outcome.code, "level_step" in outcome.codes) == (0, told), folder
        assert ("+1.0 dB near 11 s" in outcome.err) == told


def test_what_may_spoil_the_result_is_told(luneburg):
    write("on", RIPPLE, gain_db=30, rows=8)
    write("off", RIPPLE * (1 + LINE), gain_db=33)
    assert "baseline_misfit" in luneburg("reduce", "on", "--baseline", 3).codes
    Path("on/main.fits").write_bytes(Path("on/main.fits").read_bytes()[:-2880])
    outcome = luneburg("reduce", "on", "--off", "off", "--overwrite")
    assert sorted(outcome.codes) == ["cut_short", "line_in_reference", "other_gain"]
    assert "33 dB" in outcome.notice("other_gain")


def test_bad_input_gets_its_cause_and_remedy_and_writes_nothing(luneburg):
    for folder, level in (("on", 1), ("hot", 3), ("cold", 2), ("frozen", 0.1), ("zero", 0)):
        write(folder, RIPPLE * level)
    write("retuned", RIPPLE, tunings=[Tuning(1421e6, 1e6)] * 4)
    write("nudged", RIPPLE, tunings=[Tuning(1420.425751768e6, 1e6)] * 4)
    write("coarse", RIPPLE[::2])
    write("jammed", RIPPLE, flags=2)
    write("no site", RIPPLE)
    Path("no site/main.fits").unlink()
    write("on", RIPPLE, "main.spectrum")
    for arguments, code, value in (
        ("nowhere", "no_folder", "nowhere"),
        ("no site", "no_sdfits", "had no [site]"),
        ("zero", "all_flagged", "zero/main.fits"),
        ("jammed", "all_flagged", "--keep-flagged"),
        ("hot|--hot|retuned|--cold|cold", "other_tuning", "1421 MHz"),
        ("hot|--off|nudged", "other_tuning", "+19.5312 kHz"),
        ("hot|--off|coarse", "other_tuning", "128 bins"),
        ("hot|--off|hot", "own_reference", "--off"),
        ("hot|--off-beam|main", "no_other_beam", "--off-beam"),
        ("hot|--beam|other", "no_such_beam", "main"),
        ("hot|--hot|hot", "bad_option", "--cold"),
        ("hot|--hot|cold|--cold|hot", "loads_alike", "Y = 0.66"),
        ("hot|--hot|hot|--cold|frozen", "loads_too_unlike", "--hot-k"),
        ("hot|--hot|hot|--cold|cold|--hot-k|20", "bad_option", "20 K"),
        ("hot|--start|99", "outside_the_run", "0 to 4 s"),
        ("hot|--line|500|600", "line_outside_band", " 0%"),
        ("hot|--line|5|nan", "bad_option", "--line"),
        ("hot|--target|moon", "bad_option", "--target 'moon'"),
        ("hot|--target|0,-80", "target_never_near", "below the horizon"),
        ("hot|--rest|1420.4", "rest_far_from_band", "1,420.4 Hz"),
        ("hot|--rest|1420.4e9", "rest_far_from_band", "--rest"),
        ("on|--out|on|--overwrite", "output_is_input", "main.spectrum.fits"),
    ):
        outcome = luneburg("reduce", *arguments.split("|"))
        assert (outcome.code, outcome.codes[-1], value in outcome.err) == (2, code, True), arguments
    assert not list(Path().glob("*/reduced"))


def test_a_beam_without_data_does_not_stop_the_others(luneburg):
    write("run", np.ones(BINS))
    write("run", np.ones(BINS), "jammed", flags=2)
    outcome = luneburg("reduce", "run", "--json")
    assert [beam["name"] for beam in outcome.json["beams"]] == ["main"]
    assert "jammed" in outcome.notice("beam_left_out")
    assert "--overwrite" in luneburg("reduce", "run").err

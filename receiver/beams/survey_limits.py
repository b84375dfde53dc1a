"""Says where a station uses its survey beyond what was measured."""

from calibration.survey.file import CalibratedSurvey, Pattern
from dsp.geometry import name_channels
from dsp.manifold.surveyed_lens import valid_offset_hz
from hardware.source import Tuning
from receiver.beams.pointing import field_of_view
from receiver.station.setup import Setup


def _pattern_warnings(setup: Setup, pattern: Pattern) -> list[str]:
    warnings = [f"The survey was accepted with this fault: {doubt}" for doubt in pattern.doubts]
    low_deg, high_deg = pattern.azimuths_deg
    if low_deg > -89 or high_deg < 89:
        warnings.append(
            f"The survey covers {low_deg:.0f}° to {high_deg:.0f}°. Sidelobes and bearings outside "
            "that rest on the lens model alone."
        )
    if setup.calibration is not None or not setup.station.calibrates_itself:
        warnings += pattern.calibration.notices(setup.calibration)
    if unheard := set(pattern.silent) - set(setup.dead):
        warnings.append(
            f"The survey received nothing on {name_channels(unheard)}, which beams therefore do "
            "not use. If that has been mended, survey again."
        )
    return warnings


def survey_warnings(setup: Setup, tuning: Tuning) -> list[str]:
    """Empty unless the lens is a survey. The texts stay the same while a beam is dragged."""
    if not isinstance(setup.lens, CalibratedSurvey):
        return []
    survey, valid_hz = setup.lens.survey, valid_offset_hz(setup.geometry)
    warnings = []
    for beam in setup.station.beam:
        pattern = survey.nearest(beam.frequency_at(tuning))
        warnings += _pattern_warnings(setup, pattern)
        low_hz, high_hz = beam.band_at(tuning)
        band_hz = (low_hz + (high_hz - low_hz) * step / 32 for step in range(33))
        worst_hz = max(band_hz, key=lambda hz: abs(survey.nearest(hz).frequency_hz - hz))
        if abs((nearest_hz := survey.nearest(worst_hz).frequency_hz) - worst_hz) > valid_hz:
            warnings.append(
                f"Beam {beam.name}: it reaches {worst_hz / 1e6:.7g} MHz, and the nearest survey, "
                f"at {nearest_hz / 1e6:.7g} MHz, holds for about ±{valid_hz / 1e6:.2g} MHz. "
                "Sidelobes will be higher than predicted. Survey there too, with --add."
            )
        low_deg, high_deg = pattern.azimuths_deg
        steered_deg = beam.steer_deg, beam.steer_deg
        if beam.tracked:
            field = field_of_view(setup, beam, tuning)
            steered_deg = field.low_deg, field.high_deg
        if steered_deg[0] < low_deg or steered_deg[1] > high_deg:
            verb = "may track" if beam.tracked else "is steered"
            warnings.append(
                f"Beam {beam.name}: it {verb} outside the survey's {low_deg:.0f}° to "
                f"{high_deg:.0f}°. Steer within that, or survey more azimuths."
            )
    return list(dict.fromkeys(warnings))

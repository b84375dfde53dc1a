"""The `[lens]` table, and the lens model that it describes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from calibration.file import Calibration
from calibration.survey.file import (
    SURVEY_FILE,
    CalibratedSurvey,
    Survey,
    apply_calibration,
    load_survey,
)
from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens, IdealLens, Lens, MeasuredLens
from dsp.manifold.wave_lens import MOST_SHELLS, USUAL_SHELLS, WaveLens
from hardware.settings import KeyedError, Metres, Settings
from hardware.tables.far_field import Cut
from hardware.tables.lens import read_lens_table
from hardware.tables.text import begins_with


class LensTable(Settings):
    model: Literal["ideal", "aperture", "wave", "measured"] = "ideal"
    """How a wave reaches the feeds. All but the ideal lens need a diameter."""
    diameter_m: Metres | None = None
    edge_taper_db: Annotated[float, Field(ge=0, le=100)] | None = None
    shells: Annotated[int, Field(ge=1, le=MOST_SHELLS)] | None = None
    file: Annotated[str, Field(min_length=1)] | None = None
    """For a measured lens: a survey, or a table of a feed's pattern."""
    cut_phi_deg: Annotated[float, Field(ge=-360, le=360)] | None = None
    cut_theta_deg: Annotated[float, Field(ge=-180, le=180)] | None = None
    """One of these two names the plane of the feeds, in a file that holds several."""

    @model_validator(mode="after")
    def _keys_suit_the_model(self) -> Self:
        needed = {"ideal": [], "measured": ["diameter_m", "file"]}
        for key in needed.get(self.model, ["diameter_m"]):
            if getattr(self, key) is None:
                raise KeyedError((key,), f'missing. Add it, as model = "{self.model}" needs it')
        for key, models in (
            ("diameter_m", ("aperture", "wave", "measured")),
            ("shells", ("wave",)),
            ("edge_taper_db", ("aperture",)),
            ("file", ("measured",)),
            ("cut_phi_deg", ("measured",)),
            ("cut_theta_deg", ("measured",)),
        ):
            if getattr(self, key) is not None and self.model not in models:
                raise KeyedError(
                    (key,),
                    f'model = "{self.model}" would ignore it. Remove it, or use "{models[0]}"',
                )
        if self.cut_phi_deg is not None and self.cut_theta_deg is not None:
            raise KeyedError(("cut_theta_deg",), "cut_phi_deg names a plane already. Remove one")
        return self


def _modelled_lens(table: LensTable) -> Lens:
    if table.diameter_m is None:
        return IdealLens()
    if table.model == "wave":
        return WaveLens(table.diameter_m, table.shells or USUAL_SHELLS)
    if table.edge_taper_db is None:
        return ApertureLens(table.diameter_m)
    return ApertureLens(table.diameter_m, table.edge_taper_db)


def load_lens(table: LensTable, geometry: Geometry, center_hz: float | None = None) -> Lens:
    """The lens model, read from its file if it has one: a survey, or a table of a pattern."""
    if table.file is None:
        return _modelled_lens(table)
    path = Path(table.file)
    if not begins_with(path, "{"):
        cut = Cut(table.cut_phi_deg, table.cut_theta_deg)
        return read_lens_table(path, geometry, center_hz, cut)
    survey = load_survey(path)
    survey.require_geometry(geometry, path)
    return apply_calibration(survey, None, table.diameter_m or 0)


def tied_lens(lens: Lens, calibration: Calibration | None) -> Lens:
    """The lens as the channels show it under this calibration. Only a survey depends on that."""
    if not isinstance(lens, CalibratedSurvey):
        return lens
    # A calibration of another array is refused where the file that it came from is known.
    fits = calibration is not None and len(calibration) == lens.survey.geometry.channels
    return apply_calibration(lens.survey, calibration if fits else None, lens.diameter_m)


def stored_lens(lens: Lens) -> dict[str, Any] | None:
    """What a recording must carry, beside the `[lens]` table, for `restore_lens`."""
    if isinstance(lens, CalibratedSurvey):
        return lens.stored
    return lens.to_dict() if isinstance(lens, MeasuredLens) else None


def restore_lens(table: LensTable, stored: Mapping[str, Any] | None) -> Lens:
    if table.model != "measured":
        return _modelled_lens(table)
    if isinstance(stored, Mapping) and stored.get("format") == SURVEY_FILE.name:
        return apply_calibration(
            Survey.from_dict(stored, "The stored survey"), None, table.diameter_m or 0
        )
    return MeasuredLens.from_dict(stored or {})

"""The `[site]` table: where the array stands, and which way it faces."""

from typing import Annotated

from pydantic import Field

from hardware.settings import Settings


class Site(Settings):
    latitude_deg: Annotated[float, Field(ge=-90, le=90)]
    longitude_deg: Annotated[float, Field(ge=-180, le=360)]
    """East is positive."""
    height_m: Annotated[float, Field(ge=-500, le=10_000)] = 0.0
    heading_deg: Annotated[float, Field(ge=-180, le=360)]
    """The compass bearing of broadside, from true north through east."""
    elevation_deg: Annotated[float, Field(ge=0, le=90)]
    """Of broadside. The line of lenses is level."""

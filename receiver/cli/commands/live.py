from typing import Annotated

import typer

from receiver.cli import options
from receiver.cli.terminal import tell
from receiver.products.options import ProductOptions

_UNSEEN_DURATION_S = 6.0


def live(
    products: ProductOptions,
    station: Annotated[
        str, typer.Argument(metavar="[STATION]", help=options.STATION_HELP)
    ] = "published",
    duration_s: options.Duration = None,
    screenshot: options.Screenshot = None,
    calibration: options.CalibrationPath = None,
    as_json: options.Json = False,
) -> None:
    """Receive, with the window. With no display, run a few seconds and save a picture."""
    from receiver.cli.viewing import find_display, show, spare_picture_name
    from receiver.server.messages import OpenRequest
    from receiver.station.setup import load_setup

    setup, seen = load_setup(station, calibration), find_display()
    if not seen and duration_s is None:
        duration_s, screenshot = _UNSEEN_DURATION_S, screenshot or spare_picture_name()
        tell(f"There is no display, so this runs for {duration_s:g} s and saves a picture.")
    opening = OpenRequest(station, setup, duration_s)
    show(opening, products, screenshot, as_json, seen=seen, close_at_end=duration_s is not None)

from typing import Annotated

import typer

from dsp.errors import InputError
from receiver.cli import options
from receiver.products.options import ProductOptions

_StartAt = Annotated[
    str | None,
    typer.Option("--start-at", metavar="UTC", help="Wait until then, as in 2027-01-15T20:30Z."),
]
_Control = Annotated[
    int | None,
    typer.Option(
        "--control",
        metavar="PORT",
        min=1,
        max=65535,
        help="Take the commands of `luneburg control` at this loopback port.",
    ),
]


def _time_ns(text: str) -> int:
    from datetime import UTC, datetime

    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise InputError(
            f"--start-at {text[:40]}: not a date and time. Write it as 2027-01-15T20:30Z."
        ) from None
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1e6) * 1000


def run(
    station: options.StationName,
    products: ProductOptions,
    duration_s: options.Duration = None,
    calibration: options.CalibrationPath = None,
    start_at: _StartAt = None,
    control: _Control = None,
    as_json: options.Json = False,
) -> None:
    """Receive without the window, until --duration or Ctrl-C."""
    from receiver.cli.progress import Reporter
    from receiver.cli.receiving import receive
    from receiver.observation.opening import open_station
    from receiver.station.setup import load_setup

    start_ns = None if start_at is None else _time_ns(start_at)
    observation = open_station(load_setup(station, calibration), Reporter(), duration_s, start_ns)
    receive(observation, products, as_json, control_port=control)

"""The options that choose the outputs of `run`, `live` and `replay`."""

from typing import Annotated, Any

import typer

from receiver.cli.options import positive


def _option(name: str, text: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Outputs", **more)


Record = Annotated[bool, _option("--record", "Also write the feeds, as feeds.sigmf-data.")]
NoIq = Annotated[bool, _option("--no-iq", "Do not write the beams' samples.")]
SplitSize = Annotated[
    float | None, _option("--split-size", "Begin a new file at this size.", "MB", callback=positive)
]
SplitTime = Annotated[
    float | None,
    _option("--split-time", "Begin a new file after this time.", "S", callback=positive),
]
Integrate = Annotated[
    float | None,
    _option(
        "--integrate",
        "Write power and spectra as CSV, averaged over this time.",
        "S",
        callback=positive,
    ),
]
Bins = Annotated[int, _option("--bins", "Bins in each integrated spectrum.", "N")]
Zmq = Annotated[
    str | None,
    _option(
        "--zmq",
        "Publish the beams from this port up: PORT on loopback, or tcp://HOST:PORT.",
        "ADDRESS",
    ),
]
Bearings = Annotated[
    str | None, _option("--bearings", "Find directions with bartlett, capon or music.", "METHOD")
]
Emitters = Annotated[
    int | None,
    _option("--emitters", "How many directions to find. Estimated if not given.", "N", min=1),
]

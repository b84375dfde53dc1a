"""The options of the products, which `run`, `live`, `replay` and `Receiver.deliver` all take."""

from dataclasses import dataclass
from pathlib import Path

from receiver.options import OVERWRITE, Options, option, refuse


@dataclass(frozen=True)
class ProductOptions(Options):
    out: Path | None = option(None, "--out", "The folder for the results.", "DIR", panel="Outputs")
    record: bool = option(False, "--record", "Also write the feeds, as feeds.sigmf-data.")
    iq: bool = option(True, "--no-iq", "Do not write the beams' samples.")
    split_mb: float | None = option(None, "--split-size", "Begin a new file at this size.", "MB")
    split_s: float | None = option(None, "--split-time", "Begin a new file after this time.", "S")
    integrate_s: float | None = option(
        None, "--integrate", "Write power and spectra, averaged over this time.", "S"
    )
    bins: int = option(1024, "--bins", "Bins in each spectrum; the most for bearings.", "N")
    csv: bool = option(True, "--no-csv", "Keep the integrations as SDFITS alone.")
    zmq: str | None = option(
        None,
        "--zmq",
        "Publish the beams from this port up: PORT on loopback, or tcp://HOST:PORT.",
        "ADDRESS",
    )
    bearings: str | None = option(
        None, "--bearings", "Find directions with bartlett, capon or music.", "METHOD"
    )
    emitters: int | None = option(
        None, "--emitters", "How many directions to find. Estimated if not given.", "N"
    )
    bearings_band: str | None = option(
        None,
        "--bearings-band",
        "Find only the signals in this band: LOW:HIGH in hertz, or a beam's name.",
        "BAND",
    )
    overwrite: bool = option(False, *OVERWRITE)
    visibilities: bool = option(
        False, "--visibilities", "With --integrate, correlate the lenses into visibilities.uvh5."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        homeless = "needs a place for its files. Add ‹out› DIR."
        refuse(
            (self.record and not self.out, f"‹record› {homeless}"),
            (self.split_mb and not self.out, f"‹split_mb› {homeless}"),
            (self.split_s and not self.out, f"‹split_s› {homeless}"),
            (self.integrate_s and not (self.out or self.bearings), f"‹integrate_s› {homeless}"),
            (
                not (self.csv or self.integrate_s),
                "‹csv› is a setting of the integrations. Add ‹integrate_s›.",
            ),
            (
                self.visibilities and not (self.out and self.integrate_s),
                "‹visibilities› need a folder and an interval. Add ‹out› DIR and ‹integrate_s› S.",
            ),
            (
                self.emitters and self.bearings is None,
                "‹emitters› is a setting of direction finding. Add ‹bearings› music.",
            ),
            (
                self.bearings_band is not None and self.bearings is None,
                "‹bearings_band› is a setting of direction finding. Add ‹bearings› music.",
            ),
        )

    @property
    def folder(self) -> Path:
        """For the products that are opened only if there is one."""
        assert self.out is not None
        return self.out

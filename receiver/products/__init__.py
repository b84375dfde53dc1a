"""What a run delivers: recordings, spectra, bearings, detections and ZeroMQ, and their folder."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

# `luneburg --help` reads the product options, and must not wait for numpy.
if TYPE_CHECKING:
    from collections.abc import Sequence
    from pathlib import Path

    from dsp.notices import Notice
    from hardware.source import Block, StreamInfo
    from receiver.beams.plan import Plan
    from receiver.products.detections.view import RadarView
    from receiver.products.options import ProductOptions
    from receiver.products.visibilities.view import FringeView
    from receiver.station.beam import Beam
    from receiver.station.setup import Setup


class Product:
    """Each kind overrides what it needs. The engine's thread calls them, so they must be quick.

    A kind that options can ask for is constructed as `Kind(options, setup, info)`.
    """

    opening_notices: Sequence[Notice] = ()
    """Told once, when it has been opened."""
    every_sample_for: str | None = None
    """The option or table that asks for it, if short runs of the channels are not enough."""

    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        """The files that it would replace or create. Raises InputError for options it cannot meet.

        This is called for every product before any file is touched.
        """
        return []

    @property
    def paths(self) -> list[Path]:
        """The files that it has written."""
        return []

    @property
    def notices(self) -> list[Notice]:
        """What keeps it from doing its work. Any that remain at the end make the run fail."""
        return []

    def closing_notices(self) -> list[Notice]:
        """Told once, when the run has ended. They do not make it fail."""
        return []

    def summary(self) -> dict[str, Any]:
        """Its keys in the summary of the run."""
        return {}

    def lines(self) -> list[str]:
        """Its lines in the printed summary."""
        return []

    def radar_view(self) -> RadarView | None:
        """The latest echoes, if it detects them. Any thread may ask."""
        return None

    def fringe_view(self) -> FringeView | None:
        """The latest visibilities, if it makes them. Any thread may ask."""
        return None

    def raw(self, block: Block, plan: Plan) -> None:
        """A block of all channels as the source gave it, and the settings in force."""

    def feeds(self, block: Block, plan: Plan) -> None:
        """The same samples with `plan.offsets` taken out, and the plan that beamforms them."""

    def passed_over(self, block: Block, plan: Plan) -> None:
        """In place of `feeds`, for the samples that stay on other computers. It has no rows."""

    def channels(self, block: Block, plan: Plan) -> None:
        """The calibrated channels, made only for a product that overrides this. Dead ones are 0."""

    def beams(self, block: Block, plan: Plan) -> None:
        """All beams at the full rate. A row has the block's flags and its own in `plan.flags`."""

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        """A block of one finished beam, with its own rate and indices."""

    def beam_ended(self, beam: Beam) -> None:
        """This beam was removed, or given another band."""

    def change(self, index: int, label: str, plan: Plan) -> None:
        """Other settings hold from this sample of the feeds on."""

    def close(self) -> None:
        """Finish. Nothing more will come."""

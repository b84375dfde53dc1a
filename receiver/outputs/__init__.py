"""Where the engine's results go."""

from dsp.beamformer import Formed
from hardware.source import Block
from receiver.beams.plan import Plan
from receiver.station.beam import Beam
from receiver.station.setup import Setup


class Output:
    """Each kind overrides what it needs. The engine's thread calls them, so they must be quick."""

    @property
    def trouble(self) -> str | None:
        """What keeps this output from doing its work, with the remedy."""
        return None

    def feeds(self, block: Block, plan: Plan) -> None:
        """A block of all channels, and the plan that its instants are formed with."""

    def formed(self, piece: Formed, plan: Plan) -> None:
        """All beams at the full rate, as they leave the kernel."""

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        """A block of one finished beam, with its own rate and indices."""

    def beam_ended(self, beam: Beam) -> None:
        """This beam was removed, or given another band."""

    def change(self, index: int, label: str, plan: Plan) -> None:
        """Other settings hold from this sample of the feeds on."""

    def close(self) -> None:
        """Finish. Nothing more will come."""

"""From a station's beam to its delays and weights."""

from dsp.cosine import cosine_weights, wideband_weights
from dsp.weights import Weights
from hardware.source import Tuning
from receiver.setup import Setup
from receiver.station.beam import Beam


def beam_weights(setup: Setup, beam: Beam, tuning: Tuning) -> Weights:
    """The weights for calibrated channels."""
    if beam.method == "cosine":
        return cosine_weights(
            setup.geometry, beam.frequency_at(tuning), beam.hpbw_deg, beam.steer_deg
        )
    if beam.method == "cosine-wideband":
        return wideband_weights(setup.geometry, beam.hpbw_deg, beam.steer_deg)
    raise NotImplementedError(beam.method)


def beam_warnings(setup: Setup, tuning: Tuning) -> list[str]:
    """What a user must know about these beams before trusting them."""
    return []

"""Keeps the weights of `adaptive` beams up to date, off the sample path."""

from collections.abc import Mapping

from dsp.weights import Weights
from hardware.source import Block
from receiver.setup import Setup
from receiver.station.beam import Beam


class Adaptation:
    def __init__(self, *, live: bool) -> None:
        self._weights: Mapping[Beam, Weights] = {}

    def cuts(self, setup: Setup, block: Block) -> list[int]:
        """The indices inside `block` at which it must be cut before `weights` sees it."""
        return []

    def weights(self, setup: Setup, block: Block) -> Mapping[Beam, Weights]:
        """The weights to form `block` with: the same object for as long as they stay the same."""
        return self._weights

    def close(self) -> None:
        pass

"""Which prepared plan is in force at each sample."""

import threading
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from hardware.source import Block, Mark, Tuning
from receiver.beams.adaptation import Adaptation
from receiver.beams.plan import Plan, Steering
from receiver.beams.tracking import Tracker
from receiver.station.beam import Beam

# Radios buffer seconds of samples, and take at least 30 ms to retune.
_MOST_TUNINGS = 256


class Timeline:
    """Any thread adds plans, and the engine's thread reads them.

    Plans are kept by tuning. The blocks that a radio had buffered before a retune therefore keep
    the plan that was checked for them, whatever has been changed since. Within a plan, the weights
    of adaptive and tracking beams change at samples that depend on the indices alone.
    """

    def __init__(self, first: Plan, *, live: bool) -> None:
        self.plan = first
        """That of the latest samples."""
        self.retuning = threading.Lock()
        """Held from before a radio is tuned until the plan for its new tuning is here."""
        self._lock = threading.Lock()
        self._entries: dict[Tuning, tuple[Plan, tuple[str, ...]]] = {first.tuning: (first, ())}
        self._prepared = first
        self._steerings: dict[Beam, Steering] = {}
        self._adaptation = Adaptation(live=live)
        self.tracker = Tracker(live=live)

    @property
    def trouble(self) -> str | None:
        return self.plan.trouble or self._adaptation.trouble or self.tracker.trouble

    def add(self, plan: Plan, label: str) -> None:
        """Use `plan` from the next block that has its tuning."""
        with self._lock:
            _, labels = self._entries.pop(plan.tuning, (None, ()))
            self._entries[plan.tuning] = plan, tuple(dict.fromkeys((*labels, label)))[-16:]
            if len(self._entries) > _MOST_TUNINGS:
                del self._entries[next(iter(self._entries))]

    def covers(self, tuning: Tuning) -> bool:
        """Whether there is a plan for this tuning, once any retune to it is complete."""
        if tuning == self.plan.tuning:
            return tuning in self._entries
        with self.retuning:
            return tuning in self._entries

    def enter(self, block: Block) -> tuple[Block, Plan, str | None]:
        """Move on to a block. Gives it with its sync flag, its settings, and why they changed."""
        with self._lock:
            prepared, labels = self._entries[block.tuning]
            self._entries[block.tuning] = prepared, ()
        if prepared is not self._prepared:
            self.plan, self._prepared, self._steerings = prepared, prepared, {}
        if not prepared.in_sync(block):
            block = replace(block, marks=block.marks | Mark.OUT_OF_SYNC)
        return block, prepared, "; ".join(labels) or None

    def split(self, block: Block) -> Iterator[tuple[Block, Plan]]:
        """Cut samples of the block last entered where the weights change."""
        prepared, setup = self._prepared, self._prepared.setup
        cuts = self._adaptation.cuts(setup, block) + self.tracker.cuts(setup, block)
        for start, stop in pairwise(sorted({block.start, *cuts, block.stop})):
            part, adapted = block.cut(start, stop), self._adaptation.weights(start)
            steerings = {
                beam: Steering(w, Mark.NONE, beam.steer_deg) for beam, w in adapted.items()
            }
            steerings |= self.tracker.steerings(part, adapted)
            # Beams that cannot be formed at this tuning keep their flags.
            if steerings != self._steerings and Mark.OFF_TARGET not in prepared.flags:
                self.plan, self._steerings = prepared.steered(steerings), steerings
            yield part, self.plan

    def close(self) -> None:
        self._adaptation.close()
        self.tracker.close()

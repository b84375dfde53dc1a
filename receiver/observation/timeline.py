"""Which prepared plan is in force at each sample, and which changes wait for theirs."""

import threading
from bisect import insort

from dsp.errors import InputError
from hardware.source import Tuning
from receiver.beams.plan import Plan
from receiver.observation.commands import BeamCommand

# Radios buffer seconds of samples, and take at least 30 ms to retune.
_MOST_TUNINGS = 256
_MOST_WAITING = 1024


class Timeline:
    """Any thread adds plans and changes, and the engine's thread takes them.

    Plans are kept by tuning. The blocks that a radio had buffered before a retune therefore keep
    the plan that was checked for them, whatever has been changed since.
    """

    def __init__(self, first: Plan) -> None:
        self.plan = first
        """That of the latest block."""
        self.next_sample = 0
        """The first sample at which a change can still take effect."""
        self.retuning = threading.Lock()
        """Held from before a radio is tuned until the plan for its new tuning is here."""
        self._lock = threading.Lock()
        self._entries: dict[Tuning, tuple[Plan, tuple[str, ...]]] = {first.tuning: (first, ())}
        self._waiting: list[tuple[int, BeamCommand]] = []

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

    def enter(self, tuning: Tuning) -> tuple[Plan, str | None]:
        """Move on to a block of this tuning. Gives its plan, and how the settings changed."""
        with self._lock:
            self.plan, labels = self._entries[tuning]
            self._entries[tuning] = self.plan, ()
        return self.plan, "; ".join(labels) or None

    def schedule(self, index: int, command: BeamCommand) -> None:
        with self._lock:
            if index < self.next_sample:
                text = f"Sample {index:,} has passed. Give one after {self.next_sample:,}."
                raise InputError(text, code="sample_passed", key="at_sample")
            if len(self._waiting) == _MOST_WAITING:
                text = f"{_MOST_WAITING:,} changes are waiting. Give this one when some are made."
                raise InputError(text, code="too_many_changes", key="at_sample")
            insort(self._waiting, (index, command), key=lambda entry: entry[0])

    def waiting(self, stop: int) -> list[tuple[int, BeamCommand]]:
        """The changes that are to be made before this sample, in order."""
        return [entry for entry in list(self._waiting) if entry[0] < stop]

    def take_due(self, stop: int) -> list[tuple[int, BeamCommand]]:
        """The same changes, once. No more can be scheduled before this sample."""
        with self._lock:
            due, self.next_sample = self.waiting(stop), stop
            del self._waiting[: len(due)]
        return due

from concurrent.futures import Future

from calibration.measuring.sync import Synchroniser


class Rig:
    """Stands in for the observation around a synchroniser. Applying a result takes one block."""

    def __init__(self, source, settings, calibration=None):
        self.calibration, self.refusal, self.told, self._jobs = calibration, None, [], []
        self.sync = Synchroniser(source, settings, calibration, self._apply, self.told.append)
        self.states = [self.sync.state]

    def _apply(self, calibration):
        self._jobs.append((calibration, Future()))
        return self._jobs[-1][1]

    def offer(self, block):
        """Returns each outcome once."""
        while self._jobs:
            calibration, job = self._jobs.pop()
            if self.refusal:
                job.set_exception(self.refusal)
            else:
                self.calibration = calibration
                job.set_result(None)
        before = self.sync.outcome
        self.sync.offer(block)
        self.sync.flag(block, self.calibration)
        self.states.append(self.sync.state)
        return None if self.sync.outcome is before else self.sync.outcome

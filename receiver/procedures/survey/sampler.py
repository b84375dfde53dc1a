"""Takes fresh, calibrated samples from a running observation, whenever the survey asks."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from dsp.errors import RunError
from hardware.selection import Selection
from hardware.source import Block, Mark
from receiver.beams.plan import Plan
from receiver.observation.commands import Calibrate
from receiver.observation.observation import Observation
from receiver.procedures.survey.readings import Piece
from receiver.products import Product

PATIENCE_S = 60.0
"""How long a radio may stay disconnected, or a recalibration may take."""
# The least delay of a block within this time shows how the sample indices lie on the clock.
_CLOCK_S = 10.0
_USABLE = Selection(tolerates=Mark.CLIPPED)


class _Tap(Product):
    def __init__(self) -> None:
        self.lock, self.full = threading.Lock(), threading.Event()
        self.pieces: list[Piece] = []
        self.first = self.wanted = 0
        self.latest: Block | None = None
        self.origins_s: deque[tuple[float, float]] = deque()
        """When each recent block came, and when by that sample 0 was taken at the latest."""

    def feeds(self, block: Block, plan: Plan) -> None:
        now_s = time.monotonic()
        with self.lock:
            self.latest = block
            self.origins_s.append((now_s, now_s - block.stop / block.tuning.sample_rate_hz))
            while self.origins_s[0][0] < now_s - _CLOCK_S:
                self.origins_s.popleft()
            if self.wanted and block.stop > self.first and _USABLE.accepts(block.marks):
                start = max(block.start, self.first)
                part = block.cut(start, start + self.wanted)
                self.pieces.append((part, plan.setup))
                self.wanted -= len(part)
                if not self.wanted:
                    self.full.set()


class PointSampler:
    """Radios stream in a thread throughout. A source that can wait is read only on demand."""

    def __init__(
        self,
        observation: Observation,
        running: Future[None] | None,
        settle_s: float,
        confirm: Callable[[str], None] | None,
        checkpoint: Callable[[], None],
    ) -> None:
        self.observation, self._running = observation, running
        self._settle_s, self._confirm, self._checkpoint = settle_s, confirm, checkpoint
        self._tap = _Tap()
        observation.products.attach(self._tap)

    def _first_fresh(self) -> int:
        """The first sample that was taken after now. Radios' buffers hold older ones."""
        latest, info = self._tap.latest, self.observation.source.info
        if self._running is None:
            return 0
        first = latest.stop + len(latest) if latest else 0
        if latest and self.observation.setup.station.radios:
            origin_s = min(origin_s for _, origin_s in self._tap.origins_s)
            first = max(first, round((time.monotonic() - origin_s) * info.tuning.sample_rate_hz))
        return first + round(self._settle_s * info.tuning.sample_rate_hz)

    def _wait(self) -> None:
        self._checkpoint()
        if self._running is None:
            self.observation.step()
        elif not self._tap.full.wait(0.05) and self._running.done():
            self._running.result()
            raise RunError("The stream ended. Check the radios with `luneburg check`.")

    def take(self, count: int) -> list[Piece]:
        """So many samples from now on, with no flag but that of clipping."""
        tap, observation = self._tap, self.observation
        with tap.lock:
            tap.pieces, tap.first, tap.wanted = [], self._first_fresh(), count
            tap.full.clear()
        heard_s, wanted = time.monotonic() + self._settle_s, count
        while not tap.full.is_set():
            self._wait()
            if self._needs_calibrating():
                self._calibrate()
                return self.take(count)
            if tap.wanted != wanted:
                heard_s, wanted = time.monotonic(), tap.wanted
            sync, never = observation.sync, observation.setup.calibration is None
            if sync.outcome and not sync.outcome.calibration and never:
                raise RunError(sync.outcome.notice)
            if time.monotonic() > heard_s + PATIENCE_S:
                troubles = observation.status.notices or ["Run `luneburg check`."]
                raise RunError(f"No usable samples came for {PATIENCE_S:g} s. {' '.join(troubles)}")
        return tap.pieces

    def _needs_calibrating(self) -> bool:
        """Whether the stream is out of sync, and will stay so unless it is told to calibrate."""
        observation, latest = self.observation, self._tap.latest
        radio, sync = observation.source, observation.sync
        if latest is None or sync.busy or radio.trouble:
            return False
        return not sync.automatic and not sync.holds(observation.setup.calibration, latest)

    def _calibrate(self) -> None:
        observation, tap = self.observation, self._tap
        radio, sync = observation.source, observation.sync
        with tap.lock:
            tap.wanted = 0
            tap.full.clear()
        confirm = None if radio.has_noise_switch else self._confirm
        if observation.setup.calibration is None or not (radio.has_noise_switch or confirm):
            raise RunError(
                "The radios are out of sync, and cannot be calibrated from here. Calibrate them, "
                "and either add a noise_switch or survey without ‹wait›.",
                code="out_of_sync",
            )
        if confirm:
            confirm("The radios must be calibrated. Connect the noise source to every channel")
        before = sync.outcome
        observation.controller.execute(Calibrate())
        deadline_s = time.monotonic() + PATIENCE_S
        while sync.outcome is before and time.monotonic() < deadline_s:
            self._wait()
        if sync.outcome is None or sync.outcome is before:
            raise RunError(
                f"The calibration did not end in {PATIENCE_S:g} s. Run `luneburg check`."
            )
        if sync.outcome.calibration is None:
            raise RunError(sync.outcome.notice)
        if confirm:
            confirm("Connect the feeds again")


@contextmanager
def sampling(
    observation: Observation,
    settle_s: float,
    confirm: Callable[[str], None] | None,
    checkpoint: Callable[[], None],
) -> Iterator[PointSampler]:
    """Run the observation, and close it afterwards. `confirm` has the user do something."""
    with ThreadPoolExecutor(1, "survey") as thread:
        running = thread.submit(observation.run) if observation.source.info.live else None
        try:
            yield PointSampler(observation, running, settle_s, confirm, checkpoint)
        finally:
            observation.stop()
            if running is None:
                observation.close()
    if running is not None:
        running.result()

"""Takes fresh, calibrated samples from a running observation, whenever the survey asks."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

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


class PointSampler(Product):
    """Runs the observation within a `with` block. `confirm` has the user do something.

    Radios stream in a thread throughout. A source that can wait is read only on demand.
    """

    def __init__(
        self,
        observation: Observation,
        settle_s: float,
        confirm: Callable[[str], None] | None,
        checkpoint: Callable[[], None],
    ) -> None:
        self.observation = observation
        self._settle_s, self._confirm, self._checkpoint = settle_s, confirm, checkpoint
        self._thread = ThreadPoolExecutor(1, "survey")
        self._running: Future[None] | None = None
        self._lock, self._full = threading.Lock(), threading.Event()
        self._pieces: list[Piece] = []
        self._first = self._wanted = 0
        self._latest: Block | None = None
        self._origins_s: deque[tuple[float, float]] = deque()
        """When each recent block came, and when by that sample 0 was taken at the latest."""
        observation.products.attach(self)

    def __enter__(self) -> Self:
        if self.observation.source.info.live:
            self._running = self._thread.submit(self.observation.run)
        return self

    def __exit__(self, unwinding: object, *_: object) -> None:
        self.observation.stop()
        self._thread.shutdown()
        if self._running is None:
            self.observation.close()
        elif not unwinding:
            self._running.result()

    def feeds(self, block: Block, plan: Plan) -> None:
        now_s = time.monotonic()
        with self._lock:
            self._latest = block
            self._origins_s.append((now_s, now_s - block.stop / block.tuning.sample_rate_hz))
            while self._origins_s[0][0] < now_s - _CLOCK_S:
                self._origins_s.popleft()
            if self._wanted and block.stop > self._first and _USABLE.accepts(block.marks):
                start = max(block.start, self._first)
                part = block.cut(start, start + self._wanted)
                self._pieces.append((part, plan.setup))
                self._wanted -= len(part)
                if not self._wanted:
                    self._full.set()

    def _first_fresh(self) -> int:
        """The first sample that was taken after now. Radios' buffers hold older ones."""
        latest, info = self._latest, self.observation.source.info
        if self._running is None:
            return 0
        first = latest.stop + len(latest) if latest else 0
        if latest and self.observation.setup.station.radios:
            origin_s = min(origin_s for _, origin_s in self._origins_s)
            first = max(first, round((time.monotonic() - origin_s) * info.tuning.sample_rate_hz))
        return first + round(self._settle_s * info.tuning.sample_rate_hz)

    def _wait(self) -> None:
        self._checkpoint()
        if self._running is None:
            self.observation.step()
        elif not self._full.wait(0.05) and self._running.done():
            self._running.result()
            raise RunError("The stream ended. Check the radios with `luneburg check`.")

    def take(self, count: int) -> list[Piece]:
        """So many samples from now on, with no flag but that of clipping."""
        observation = self.observation
        with self._lock:
            self._pieces, self._first, self._wanted = [], self._first_fresh(), count
            self._full.clear()
        heard_s, wanted = time.monotonic() + self._settle_s, count
        while not self._full.is_set():
            self._wait()
            if self._needs_calibrating():
                self._calibrate()
                return self.take(count)
            if self._wanted != wanted:
                heard_s, wanted = time.monotonic(), self._wanted
            sync, never = observation.sync, observation.setup.calibration is None
            if sync.outcome and not sync.outcome.calibration and never:
                raise RunError(sync.outcome.notice, code=sync.outcome.notice.code)
            if time.monotonic() > heard_s + PATIENCE_S:
                troubles = observation.status.notices or ["Run `luneburg check`."]
                raise RunError(f"No usable samples came for {PATIENCE_S:g} s. {' '.join(troubles)}")
        return self._pieces

    def _needs_calibrating(self) -> bool:
        """Whether the stream is out of sync, and will stay so unless it is told to calibrate."""
        observation, sync, latest = self.observation, self.observation.sync, self._latest
        if latest is None or sync.busy or sync.automatic or observation.source.trouble:
            return False
        return not sync.holds(observation.setup.calibration, latest)

    def _calibrate(self) -> None:
        observation = self.observation
        radio, sync = observation.source, observation.sync
        with self._lock:
            self._wanted = 0
            self._full.clear()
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
            raise RunError(f"No calibration came in {PATIENCE_S:g} s. Run `luneburg check`.")
        if sync.outcome.calibration is None:
            raise RunError(sync.outcome.notice, code=sync.outcome.notice.code)
        if confirm:
            confirm("Connect the feeds again")

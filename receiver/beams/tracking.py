"""Steers beams after their targets on the sky.

The steering is held over steps of a fixed number of samples, counted from sample 0, so a replay
repeats the run. At every step the target keeps the phase that it has at lens A1.
"""

import math
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np

from dsp.errors import InputError, explain
from dsp.manifold.response import fringe_ripple, manifold, steering_delays_s
from dsp.sky.coordinates import SIDEREAL_DEG_S, locate
from dsp.weights import Weights
from hardware.source import Block, Mark, Tuning
from receiver.beams.plan import Steering
from receiver.beams.pointing import coming_passes, describe_pass, field_of_view
from receiver.beams.weights import beam_weights
from receiver.station.beam import Beam
from receiver.station.setup import Setup

# In one step, the target's phase at the far lens turns by this much against A1.
_STEP_PHASE_DEG = 0.4
_SHORTEST_STEP_S, _LONGEST_STEP_S = 0.005, 10.0
# Designs are made at fixed azimuths: this many to a beam's width, and for a beam with fringes so
# close that the outer lenses' phases differ by this much between two of them.
_DESIGNS_A_WIDTH = 8
_DESIGN_PHASE_RAD = 0.6
# The radios' buffers make up for this wait, which comes only at the start of a stream.
_FIRST_TIMEOUT_S = 2.0


class _TrackedBeam:
    """One beam, for as long as it, the tuning and the calibration stay as they are."""

    def __init__(
        self, setup: Setup, beam: Beam, tuning: Tuning, worker: ThreadPoolExecutor
    ) -> None:
        self._setup, self._beam, self._tuning, self._worker = setup, beam, tuning, worker
        self._frequency_hz = beam.frequency_at(tuning)
        self._field = field_of_view(setup, beam, tuning)
        ripple = fringe_ripple(setup.geometry, self._frequency_hz)
        step_s = _STEP_PHASE_DEG / (2 * ripple * SIDEREAL_DEG_S)
        step_s = min(max(step_s, _SHORTEST_STEP_S), _LONGEST_STEP_S)
        self.step = math.ceil(step_s * tuning.sample_rate_hz)
        self._spacing_deg = beam.hpbw_deg / _DESIGNS_A_WIDTH
        if beam.main_lobe == "fringes":
            self._spacing_deg = min(self._spacing_deg, math.degrees(_DESIGN_PHASE_RAD / ripple))
        self._designs: dict[int, Future[Weights]] = {}
        self.trouble: str | None = None
        self._out_of_reach: str | None = None
        self._latest: tuple[object, int, Steering] | None = None
        """The step and adapted weights, the time of the step's middle, and the steering."""

    def serves(self, setup: Setup, tuning: Tuning) -> bool:
        return tuning == self._tuning and setup.same_array(self._setup)

    def steering(self, block: Block, adapted: Weights | None, timeout_s: float | None) -> Steering:
        """For the step in which `block` begins: the same object throughout that step."""
        number = block.start // self.step
        time_ns = block.time_at(number * self.step + self.step // 2)
        if self._latest and self._latest[0] == (number, adapted):
            # After a replay's seek or loop the indices count on, and only the time shows the jump.
            jump_s = abs((time_ns or 0) - self._latest[1]) / 1e9
            if jump_s * self._tuning.sample_rate_hz < self.step / 2:
                return self._latest[2]
            self._out_of_reach = None
        self._latest = (number, adapted), time_ns or 0, self._steer(time_ns, adapted, timeout_s)
        return self._latest[2]

    def _steer(
        self, time_ns: int | None, adapted: Weights | None, timeout_s: float | None
    ) -> Steering:
        site, target, beam = self._setup.station.site, self._beam.tracked, self._beam
        if time_ns is None or site is None or target is None:
            self.trouble = no_time(beam)
            return Steering(None, Mark.OFF_TARGET, beam.steer_deg)
        direction = locate(site, target, time_ns)
        azimuth_deg = float(direction.azimuth_deg)
        if not self._field.contains(direction):
            self.trouble = self._out_of_reach = self._out_of_reach or self._next_pass(time_ns)
            if beam.method == "designed" and self._field.margin_deg(direction) > -0.1:
                self.neighbours(azimuth_deg)  # so that they are ready as it enters
            return Steering(None, Mark.OFF_TARGET, azimuth_deg)
        try:
            weights, flags = self._weights(azimuth_deg, adapted, timeout_s)
        except InputError:
            self.trouble = (
                f"The beam {beam.name} is flagged, as it cannot be designed where {target} is now. "
                'Widen it, allow more max_snr_loss_db, or use method = "adaptive".'
            )
            return Steering(None, Mark.OFF_TARGET, azimuth_deg)
        except Exception as error:  # a fault in the worker
            self._designs = {}  # to be tried again
            self.trouble = f"The beam {beam.name} cannot follow {target} now. {explain(error)}"
            return Steering(None, Mark.OFF_TARGET, azimuth_deg)
        self.trouble = self._out_of_reach = None
        return Steering(weights, flags, azimuth_deg)

    def _next_pass(self, time_ns: int) -> str:
        try:
            coming = coming_passes(self._setup, self._beam, self._tuning, time_ns)[0]
        except InputError as error:
            return str(error)
        return (
            f"The beam {self._beam.name} is flagged, as {self._beam.tracked} is out of reach. "
            f"It is in the field {describe_pass(coming)}."
        )

    def _weights(
        self, azimuth_deg: float, adapted: Weights | None, timeout_s: float | None
    ) -> tuple[Weights | None, Mark]:
        setup, beam, frequency_hz = self._setup, self._beam, self._frequency_hz
        vector = manifold(setup.geometry, setup.lens, np.array([azimuth_deg]), frequency_hz)[0]
        delay_s, flags = steering_delays_s(setup.geometry, azimuth_deg), Mark.NONE
        delay_s = delay_s - delay_s[0]
        if beam.method == "designed":
            shares = self.neighbours(azimuth_deg)
            if wait(shares, timeout_s).not_done:
                return None, Mark.SETTLING
            # Each design is scaled to a gain of 1 here. Their mean then has that gain too, and no
            # higher sidelobes than they have.
            each = [(share, job.result().at(frequency_hz)) for job, share in shares.items()]
            factors = np.sum([share * own / (vector @ own) for share, own in each], axis=0)
            turns = frequency_hz * delay_s % 1
            return Weights(delay_s, factors * np.exp(2j * np.pi * turns)), flags
        weights = adapted or beam_weights(setup, beam.steered(azimuth_deg), self._tuning)
        if beam.method == "adaptive":
            weights, flags = Weights(delay_s, weights.weight), flags if adapted else Mark.SETTLING
        turn = np.exp(-1j * np.angle(vector @ weights.at(frequency_hz)))
        return Weights(weights.delay_s, weights.weight * turn), flags

    def neighbours(self, azimuth_deg: float) -> dict[Future[Weights], float]:
        """The two designs around an azimuth, with their shares. The next ones are begun too."""
        below, share = divmod(azimuth_deg / self._spacing_deg, 1)
        first = int(below)
        self._designs = designs = {
            number: self._designs.get(number) or self._design(number)
            for number in (first, first + 1, first + 2, first - 1)
        }
        return {designs[first]: 1 - share, designs[first + 1]: share}

    def _design(self, number: int) -> Future[Weights]:
        steered = self._beam.steered(min(max(number * self._spacing_deg, -90), 90))
        return self._worker.submit(beam_weights, self._setup, steered, self._tuning)


def no_time(beam: Beam) -> str:
    return (
        f"The beam {beam.name} tracks {beam.tracked}, and the capture does not say when it was "
        "taken. Give --start-utc, or steer the beam with steer_deg."
    )


class Tracker:
    def __init__(self, *, live: bool) -> None:
        self._live, self._begun = live, False
        self._beams: dict[Beam, _TrackedBeam] = {}
        self._prepared: dict[Beam, _TrackedBeam] = {}
        self._worker = ThreadPoolExecutor(1, "tracking")
        self._settings: tuple[Setup, Tuning] | None = None
        self._steerings: dict[Beam, Steering] = {}

    @property
    def trouble(self) -> str | None:
        return next((beam.trouble for beam in list(self._beams.values()) if beam.trouble), None)

    def prepare(self, setup: Setup, tuning: Tuning) -> None:
        """Wait for the designs that new settings will need at the present step.

        So a recalibration leaves no gap in a designed beam. What fails here is told at that step.
        """
        prepared = {}
        for beam, steering in self._steerings.items():
            if beam.method == "designed" and steering.weights and beam in setup.station.beam:
                prepared[beam] = tracked = self._serving(setup, beam, tuning)
                wait(tracked.neighbours(steering.steer_deg))
        self._prepared = prepared

    def _serving(self, setup: Setup, beam: Beam, tuning: Tuning) -> _TrackedBeam:
        """The state that the beam has or was prepared with, if that still holds, or a new one."""
        known = (self._beams.get(beam), self._prepared.get(beam))
        kept = next((each for each in known if each and each.serves(setup, tuning)), None)
        return kept or _TrackedBeam(setup, beam, tuning, self._worker)

    def cuts(self, setup: Setup, block: Block) -> list[int]:
        """The indices inside a block at which a beam is steered anew."""
        if self._settings != (setup, block.tuning):
            self._settings = setup, block.tuning
            tracking = (beam for beam in setup.station.beam if beam.tracked)
            self._beams = {beam: self._serving(setup, beam, block.tuning) for beam in tracking}
        steps = {beam.step for beam in self._beams.values()}
        return [n for s in steps for n in range((block.start // s + 1) * s, block.stop, s)]

    def steerings(self, block: Block, adapted: dict[Beam, Weights]) -> dict[Beam, Steering]:
        """Of each tracking beam, for samples that lie within one step."""
        # Designs that are in the cache still take the worker a moment.
        timeout_s = (0.05 if self._begun else _FIRST_TIMEOUT_S) if self._live else None
        self._steerings = {
            beam: tracked.steering(block, adapted.get(beam), timeout_s)
            for beam, tracked in self._beams.items()
        }
        self._begun = True
        return self._steerings

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)

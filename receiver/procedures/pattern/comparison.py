"""What each method would make of a beam, and what lower sidelobes cost in SNR."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dsp.errors import InputError
from dsp.manifold.figures import noise_cost_db
from dsp.manifold.response import steering_delays_s
from dsp.manifold.whole_sphere import SpherePattern
from dsp.methods.design import LARGEST_LOSS_DB, problem
from dsp.methods.design_request import DesignRequest
from dsp.notices import Notice, info
from dsp.weights import Weights
from hardware.runtime.limits import available_threads
from hardware.source import Tuning
from receiver.beams.weights import beam_lens, beam_model, request
from receiver.procedures.pattern.study import Conditions, Study, study
from receiver.procedures.procedure import Context
from receiver.station.beam import Beam
from receiver.station.errors import as_in_file
from receiver.station.setup import Setup

_METHODS: dict[str, dict[str, Any]] = {
    "cosine": {"method": "cosine"},
    "cosine-wideband": {"method": "cosine-wideband"},
    "designed, smooth": {"method": "designed", "main_lobe": "smooth"},
    "designed, fringes": {"method": "designed", "main_lobe": "fringes"},
    "adaptive, in noise": {"method": "adaptive"},
}
# Above the least loss. Most of the fall in sidelobes comes within the first tenths of a decibel.
_EXTRA_LOSSES_DB = (0.002, 0.02, 0.1, 0.4, 1.5)


@dataclass(frozen=True)
class TradeOff:
    """One point of the curve of sidelobes against SNR cost, by the lens model."""

    main_lobe: str
    max_snr_loss_db: float
    noise_cost_db: float
    highest_sidelobe_db: float
    sidelobe_with_errors_db: float
    sphere_sidelobe_db: float
    """For designs over the sphere."""


@dataclass(frozen=True, eq=False)
class Comparison:
    beam: Beam
    methods: dict[str, Study | Notice]
    """Each method's study, or why it cannot form this beam."""
    trades: list[TradeOff]


def distinct_beams(beams: list[Beam], tuning: Tuning) -> list[Beam]:
    """One of each set of beams that differ in their method alone; a designed one if possible."""
    chosen: dict[object, Beam] = {}
    for beam in sorted(beams, key=lambda beam: beam.method != "designed"):
        band = beam.frequency_at(tuning), beam.bandwidth_hz
        chosen.setdefault((band, beam.hpbw_deg, beam.steer_deg, beam.tilt_deg), beam)
    return [beam for beam in beams if beam in chosen.values()]


def _variant(beam: Beam, keys: dict[str, Any]) -> Beam:
    # The beam's own limit on the loss is meant for its own kind of main lobe.
    own = beam.method == "designed" and keys.get("main_lobe") == beam.main_lobe
    return beam.model_copy(update=keys if own else keys | {"max_snr_loss_db": None})


def _trades(
    setup: Setup, beam: Beam, assumed: Conditions, pool: ThreadPoolExecutor
) -> list[TradeOff]:
    geometry, lens = setup.geometry, beam_lens(setup, beam)
    target, asked = beam_model(setup, beam, setup.tuning), request(setup, beam, setup.tuning)
    azimuth_deg, wanted = target.exact_deg(), target.steering_vector()
    wanted[list(asked.dead)] = 0

    def trade(kind: DesignRequest, loss_db: float) -> TradeOff | None:
        weight = problem(geometry, lens, kind).lowest_sidelobes(loss_db)
        if weight is None:
            return None
        weights = Weights(steering_delays_s(geometry, beam.steer_deg), weight)
        return TradeOff(
            "smooth" if kind.smooth else "fringes",
            loss_db,
            noise_cost_db(weights.at(target.frequency_hz), wanted),
            target.sidelobe_db(weights, azimuth_deg),
            target.sidelobe_with_errors_db(
                weights, azimuth_deg, assumed.phase_deg, assumed.gain_db
            ),
            SpherePattern(target, weights).figures().sidelobe_db if kind.sphere else math.nan,
        )

    jobs = []
    for kind in (replace(asked, smooth=smooth) for smooth in (True, False)):
        with suppress(InputError):  # the table of methods names the cause
            least_db = problem(geometry, lens, kind).least_loss_db()
            if least_db < LARGEST_LOSS_DB:
                losses_db = (math.ceil(1e3 * (least_db + db)) / 1e3 for db in _EXTRA_LOSSES_DB)
                jobs += [pool.submit(trade, kind, loss_db) for loss_db in losses_db]
    return [point for job in jobs if (point := job.result())]


def compare(
    setup: Setup, beam: Beam, assumed: Conditions, context: Context, *, trades: bool
) -> Comparison:
    """Every method at this beam's width, steering and band."""
    methods: dict[str, Study | Notice] = {}
    for label, keys in _METHODS.items():
        context.checkpoint()
        try:
            methods[label] = study(setup, _variant(beam, keys), assumed)
        except InputError as refusal:
            methods[label] = info(refusal.code, as_in_file(str(refusal)))
    pool = ThreadPoolExecutor(min(available_threads(), 4), "design")
    try:
        return Comparison(beam, methods, _trades(setup, beam, assumed, pool) if trades else [])
    finally:
        pool.shutdown(cancel_futures=True)

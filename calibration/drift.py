"""Joins the looks at a source that drifts through the feeds into one calibration.

A look measures the feeds that are lit, against one of them. Its values are the channels' own plus
an offset that all share, so the channels and the offsets are fitted together by least squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.beacon import with_paths_apart
from calibration.channel import Channel, wrap_deg
from calibration.file import Calibration
from calibration.join import join
from dsp.arrays import Floats

# The RMS error that is expected of the lens model: on a feed's axis, and from its neighbours'
# coupling, which counts for more the further down its pattern the source is.
_ON_AXIS, _COUPLING = 0.005, 0.05
_WELL_LIT_DB = -4.0


@dataclass(frozen=True, eq=False)
class Look:
    calibration: Calibration
    """Of the lit feeds, with the source's arrival taken out."""
    lit_db: Floats
    """Each channel's expected level, from the peak of its own pattern."""
    epoch: int
    noise: Calibration | None = None
    """What a noise source showed of the radios at about that time."""

    @property
    def weights(self) -> Floats:
        """(channel,): the inverse variance of noise and model together, or 0 if not measured."""
        model = _ON_AXIS + _COUPLING * (10 ** (-self.lit_db.clip(-60, 0) / 20) - 1)
        measured = [channel.measured for channel in self.calibration.channels]
        return np.asarray(measured / (self.calibration.relative_error**2 + model**2))


def _shifted(calibration: Calibration, by: Floats) -> Calibration:
    """`by` is (channel, delay/phase/gain), or one row for all."""
    rows = np.broadcast_to(by, (len(calibration), 3))
    channels = (
        c.with_values(c.values + row, c.sigmas) if c.measured else c
        for c, row in zip(calibration.channels, rows, strict=True)
    )
    return replace(calibration, channels=tuple(channels))


def _values(calibration: Calibration) -> Floats:
    return np.array([channel.values for channel in calibration.channels])


def _against(calibration: Calibration, reference: int) -> Calibration:
    shifted = _shifted(calibration, -calibration.channels[reference].values)
    return replace(shifted, reference=reference)


def only(calibration: Calibration, kept: Sequence[int]) -> Calibration:
    """With every other channel uncalibrated, unless no radio serves it."""
    unmeasured = set(calibration.connected) - set(kept)
    channels = (
        Channel("uncalibrated") if k in unmeasured else channel
        for k, channel in enumerate(calibration.channels)
    )
    return replace(calibration, channels=tuple(channels))


def _chained(looks: Sequence[Calibration], weights: Floats) -> Calibration:
    """Each channel from its best look, with that look's passband and remarks."""
    chain, best = looks[0], weights[0].copy()
    for look, weight in zip(looks[1:], weights[1:], strict=True):
        shared = np.minimum(best, weight)
        anchor = int(shared.argmax()) if shared.any() else look.reference
        dead = [k for k in look.dead if not best[k]]
        better = [*np.flatnonzero(weight > best).tolist(), anchor, *dead]
        chain, best = join(chain, only(_against(look, anchor), better)), np.maximum(best, weight)
    return chain


def _fitted(
    chain: Calibration, looks: Sequence[Calibration], weights: Floats
) -> tuple[Calibration, Floats]:
    """`chain` improved by all the looks, and what each (look, channel, value) shows beyond it."""
    number, channel = np.nonzero(weights)
    excess = np.array([_values(_shifted(look, -_values(chain))) for look in looks])
    excess -= excess[range(len(looks)), weights.argmax(axis=1)][:, None]
    excess[..., 1] = wrap_deg(excess[..., 1])
    shares = weights / weights.sum(axis=1, keepdims=True)
    # Taking out each look's weighted mean eliminates its offset.
    design = np.eye(len(chain))[channel] - shares[number]
    weighted = design.T * weights[number, channel]
    estimator = np.linalg.pinv(weighted @ design, 1e-10, hermitian=True) @ weighted
    estimator -= estimator[chain.reference]
    steps = estimator @ excess[number, channel]
    left = excess - steps
    left -= np.einsum("lc,lcv->lv", shares, left)[:, None]
    noise = np.array([[c.sigmas for c in look.channels] for look in looks])
    sigmas = np.sqrt(estimator**2 @ np.maximum(noise, np.abs(left))[number, channel] ** 2)
    channels = (
        c.with_values(c.values + step, sigma) if c.measured else c
        for c, step, sigma in zip(chain.channels, steps, sigmas, strict=True)
    )
    return replace(chain, channels=tuple(channels)), left


def join_looks(looks: Sequence[Look], references: Sequence[int]) -> tuple[Calibration, Floats]:
    """The calibration, and the RMS delay, phase and gain by which well lit feeds scatter about it.

    Either every look has its `noise`, for all that it measured, or all are of one epoch. With
    noise, what is joined is the fixed paths, which hold however the radios' phases have moved.
    """
    weights = np.array([look.weights for look in looks])
    parts = [
        _shifted(look.calibration, -_values(look.noise)) if look.noise else look.calibration
        for look in looks
    ]
    chain = _chained(parts, weights)
    reference = next(k for k in (*references, chain.reference) if chain.channels[k].measured)
    joined, left = _fitted(_against(chain, reference), parts, weights)
    well_lit = (weights > 0) & (np.array([look.lit_db for look in looks]) > _WELL_LIT_DB)
    scatter = np.sqrt((left[well_lit] ** 2).sum(axis=0) / max(well_lit.sum(), 1))
    if radios := looks[-1].noise:
        radios = _against(radios, reference)
        joined = with_paths_apart(_shifted(joined, _values(radios)), radios)
    return replace(joined, samples=sum(part.samples for part in parts)), scatter

"""Joins the looks at a source that drifts through the feeds into one calibration.

A look measures the feeds that are lit, against one of them. Its values are the channels' own plus
an offset that all share, so the channels and the offsets are fitted together by least squares.
The gains' offset is the source's level, which is measured and steady. Left free, it would turn a
feed that looks a little aside into a step in the gains of all the feeds beyond it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.beacon import with_paths_apart
from calibration.channel import Channel, wrap_deg
from calibration.file import Calibration
from calibration.join import join
from dsp.arrays import Complexes, Floats
from dsp.geometry import LENSES, Geometry

# The RMS error that is expected of the lens model: on a feed's axis, and from its neighbours'
# coupling, which counts for more the further down its pattern the source is.
_ON_AXIS, _COUPLING = 0.005, 0.05
_WELL_LIT_DB = -4.0
# The RMS phase of a lens that is out of focus, in radians for each decibel down a feed's pattern.
_DEFOCUS = 0.015
# The RMS by which the source's amplitude is expected to differ between looks.
_LEVEL_SPREAD = 0.01


@dataclass(frozen=True, eq=False)
class Look:
    calibration: Calibration
    """Of the lit feeds, with the source's arrival taken out."""
    lit_db: Floats
    """Each channel's expected level, from the peak of its own pattern."""
    rising_db_s: Floats
    """How fast that level rises."""
    level_db: float
    """The source's level as the look's reference would show it on its axis."""
    shapes: Floats
    """The `error_shapes` of the channels that were measured."""
    epoch: int
    noise: Calibration | None = None
    """What a noise source showed of the radios at about that time."""

    @property
    def weights(self) -> Floats:
        """(channel,): the inverse variance of noise and model together, or 0 if not measured."""
        model = _ON_AXIS + _COUPLING * (10 ** (-self.lit_db.clip(-60, 0) / 20) - 1)
        measured = [channel.measured for channel in self.calibration.channels]
        return np.asarray(measured / (self.calibration.relative_error**2 + model**2))


def error_shapes(
    geometry: Geometry, voltages: Complexes, on_axes: Complexes, lit_db: Floats
) -> Floats:
    """The phases (channel, error) that building errors of the usual size add off a feed's axis.

    The errors are the coupling of each pair of neighbours, and each lens's defocus. `voltages` are
    the lens model's for this look, and `on_axes` (feed, channel) those on each feed's axis.
    """
    pairs = (geometry.neighbours + geometry.feeds * np.arange(LENSES)[:, None, None]).reshape(-1, 2)
    shapes = np.zeros((geometry.channels, len(pairs)))
    voltages, on_axes = voltages + 1e-30, np.tile(on_axes, (LENSES, 1)) + 1e-30
    for own, other in (pairs.T, pairs.T[::-1]):
        beyond = voltages[other] / voltages[own] - on_axes[own, other] / on_axes[own, own]
        shapes[own, np.arange(len(pairs))] = _COUPLING / np.sqrt(2) * beyond.real
    lenses = np.repeat(np.eye(LENSES), geometry.feeds, axis=0)
    return np.hstack([shapes, _DEFOCUS * lenses * lit_db[:, None]])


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
    chain: Calibration, looks: Sequence[Calibration], weights: Floats, shapes: Floats
) -> tuple[Calibration, Floats]:
    """`chain` improved by all the looks, and what each (look, channel, value) shows beyond it.

    The phases are fitted together with the building errors, whose `shapes` have a row for each
    weight that is not 0.
    """
    number, channel = np.nonzero(weights)
    excess = np.array([_values(_shifted(look, -_values(chain))) for look in looks])
    excess[..., :2] -= excess[range(len(looks)), weights.argmax(axis=1), :2][:, None]
    excess[..., 1] = wrap_deg(excess[..., 1])
    noise = np.array([[c.sigmas for c in look.channels] for look in looks])
    count, left = len(chain), np.zeros_like(excess)
    chosen, (steps, sigmas) = np.eye(count)[channel], np.zeros((2, count, 3))
    designs = chosen, np.hstack([chosen, shapes]), chosen
    for value, (design, stiffness) in enumerate(
        zip(designs, (0, 0, _LEVEL_SPREAD**-2), strict=True)
    ):
        # Taking out each look's weighted mean eliminates its offset.
        shares = weights / (weights.sum(axis=1, keepdims=True) + stiffness)
        means = np.zeros((len(looks), design.shape[1]))
        np.add.at(means, number, shares[number, channel, None] * design)
        weighted = (design - means[number]).T * weights[number, channel]
        normal = weighted @ design + np.diag(np.arange(design.shape[1]) >= count)
        estimator = (np.linalg.pinv(normal, 1e-10, hermitian=True) @ weighted)[:count]
        own = excess[..., value] - estimator @ excess[number, channel, value]
        left[..., value] = own = own - np.sum(shares * own, axis=1, keepdims=True)
        estimator -= estimator[chain.reference]
        steps[:, value] = estimator @ excess[number, channel, value]
        variances = np.maximum(noise[..., value], np.abs(own))[number, channel] ** 2
        sigmas[:, value] = np.sqrt(estimator**2 @ variances)
    channels = (
        c.with_values(c.values + step, sigma) if c.measured else c
        for c, step, sigma in zip(chain.channels, steps, sigmas, strict=True)
    )
    return replace(chain, channels=tuple(channels)), left


def _parts(looks: Sequence[Look]) -> list[Calibration]:
    """What should be the same in all looks, with gains that include the source's level."""
    return [
        _shifted(
            look.calibration,
            np.array([0, 0, look.level_db]) - (_values(look.noise) if look.noise else 0),
        )
        for look in looks
    ]


def earliness_s(looks: Sequence[Look]) -> Floats:
    """By how much the source came early, for each feed whose peak it was seen to pass."""
    gains_db = np.array([_values(part)[:, 2] for part in _parts(looks)])
    rising = np.array([look.rising_db_s for look in looks])
    used = np.array([(look.weights > 0) & (look.lit_db > 2 * _WELL_LIT_DB) for look in looks])
    found = [
        np.polyfit(slopes[rows], levels_db[rows], 1)[0]
        for slopes, levels_db, rows in zip(rising.T, gains_db.T, used.T, strict=True)
        if rows.sum() > 3 and slopes[rows].min() < 0 < slopes[rows].max()
    ]
    return np.array(found)


def join_looks(looks: Sequence[Look], references: Sequence[int]) -> tuple[Calibration, Floats]:
    """The calibration, and the RMS delay, phase and gain by which well lit feeds scatter about it.

    Either every look has its `noise`, for all that it measured, or all are of one epoch. With
    noise, what is joined is the fixed paths, which hold however the radios' phases have moved.
    """
    weights = np.array([look.weights for look in looks])
    parts = _parts(looks)
    chain = _chained(parts, weights)
    reference = next(k for k in (*references, chain.reference) if chain.channels[k].measured)
    shapes = np.vstack([look.shapes for look in looks])
    joined, left = _fitted(_against(chain, reference), parts, weights, shapes)
    well_lit = (weights > 0) & (np.array([look.lit_db for look in looks]) > _WELL_LIT_DB)
    scatter = np.sqrt((left[well_lit] ** 2).sum(axis=0) / max(well_lit.sum(), 1))
    if radios := looks[-1].noise:
        radios = _against(radios, reference)
        joined = with_paths_apart(_shifted(joined, _values(radios)), radios)
    return replace(joined, samples=sum(part.samples for part in parts)), scatter

"""What an observer reports of a line: its peak, area and components, or else an upper limit.

Every function takes ascending positions `x`, values `y` that are NaN where left out, and their
variances. `freedom` holds, as (point, term), the shapes by which the baseline might be wrong.
"""

from dataclasses import astuple, dataclass

import numpy as np

from dsp.arrays import Floats, Mask
from dsp.spectral.decomposition import decompose, line_profile
from dsp.spectral.profiles import Gaussian, bell

_EXTENT_SHARE = 0.05  # of the peak
_SPIKE_BINS, _SPIKE_SHARE = 2.5, 0.01  # the widest spike, in bins or as a share of the sample rate
_LIMIT_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Line:
    """Its errors include those of the baseline."""

    value: Gaussian
    """The highest point of the profile, and the width there at half that height."""
    error: Gaussian
    area: float
    """Within the band."""
    area_sigma: float
    components: list[Gaussian]
    """The highest first. Their sum is the profile."""
    profile: Floats

    @property
    def extent(self) -> Mask:
        return np.asarray(np.abs(self.profile) > _EXTENT_SHARE * abs(self.value.height))


@dataclass(frozen=True)
class UpperLimit:
    """No line of this width is higher than this peak, to 3σ, outside the band's outer tenths."""

    peak: float
    width: float
    hidden_width: float | None
    """The baseline would take over half of the signal of any line wider than this."""

    @property
    def area(self) -> float:
        return Gaussian(self.peak, 0, self.width).area


def _highest_point(lines: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Its height, position and width, and their derivatives by the components' parameters."""
    grid = np.unique(lines[:, 1:2] + lines[:, 2:] * np.linspace(-3, 3, 2401))
    profile = line_profile(lines, grid)[0]
    inside = np.where((grid >= x[0]) & (grid <= x[-1]), profile, 0)
    # Emission comes first, as a dip beside it is more often a line in the reference.
    top = int(inside.argmax() if inside.max() > -inside.min() / 4 else inside.argmin())
    below = np.flatnonzero(profile / profile[top] < 0.5)
    step = 1e-3 * lines[:, 2].min()
    at = np.array([grid[top], grid[top] - step, grid[top] + step])
    at = np.append(
        at,
        [grid[below[below < top][-1] :][:2].mean(), grid[: below[below > top][0] + 1][-2:].mean()],
    )
    derivatives = line_profile(lines, at)[1]
    slopes = -derivatives[:, 1::3].sum(axis=1)
    of_center = (derivatives[1] - derivatives[2]) / (slopes[2] - slopes[1])
    of_low, of_high = (derivatives[0] / 2 - derivatives[3:]) / slopes[3:, None]
    values = np.array([profile[top], at[0], at[4] - at[3]])
    return values, np.stack([derivatives[0], of_center, of_high - of_low])


def measure_line(
    x: Floats, y: Floats, variance: Floats, components: list[Gaussian], freedom: Floats
) -> Line:
    """`y` is without its baseline."""
    lines, good = np.array([astuple(each) for each in components]), np.isfinite(y)
    profile, derivatives = line_profile(lines, x)
    design = np.hstack([derivatives, freedom])[good] / np.sqrt(variance[good, None])
    norms = np.linalg.norm(design, axis=0) + 1e-300
    inverse = (np.linalg.pinv(design / norms, rcond=1e-9) / norms[:, None])[: lines.size]
    scatter = max(float(np.mean(((y - profile) ** 2 / variance)[good])), 1)
    values, of_values = _highest_point(lines, x)
    of_all = np.vstack([of_values, np.trapezoid(derivatives, x, axis=0)])
    *errors, area_sigma = (np.linalg.norm(of_all @ inverse, axis=1) * scatter**0.5).tolist()
    area = float(np.trapezoid(profile, x))
    return Line(
        Gaussian(*values.tolist()), Gaussian(*errors), area, area_sigma, components, profile
    )


def upper_limit(
    x: Floats, y: Floats, variance: Floats, freedom: Floats, usual_width: float
) -> UpperLimit | None:
    """For a line of `usual_width`, or the nearest that the band allows. None for too few points."""
    good = np.isfinite(y)
    if good.sum() < 2 * (freedom.shape[1] + 1):
        return None
    # Fewer points are enough for lines this wide.
    starts = np.arange(0, good.sum(), -(-good.sum() // _LIMIT_POINTS))
    weight = 1 / variance[good]
    total = np.add.reduceat(weight, starts)[:, None]
    means = (
        np.add.reduceat(np.column_stack([x, y, freedom])[good] * weight[:, None], starts) / total
    )
    at, values = means[:, :1], means[:, 1] * total[:, 0] ** 0.5
    basis, span = np.linalg.qr(means[:, 2:] * total**0.5)[0], float(x[-1] - x[0])

    def trials(centers: Floats, widths: Floats | float) -> tuple[Floats, Floats]:
        """Lines in units of the noise: whole, and less what the baseline can imitate."""
        whole = bell(at, centers, widths) * total**0.5
        return whole, whole - basis @ (basis.T @ whole)

    width = max(min(usual_width, span / 8), 2 * span / len(at))
    _, left = trials(np.arange(x[0] + span / 10, x[-1] - span / 10, width / 3), width)
    information = np.sum(left**2, axis=0)
    scatter = max(float(np.std(values - basis @ (values @ basis))), 1)
    peaks = np.abs(values @ left) / information + 3 * scatter / information**0.5
    widths = np.geomspace(span / 50, span, 60)
    whole, left = trials(np.full(len(widths), x[0] + span / 2), widths)
    hidden = widths[np.linalg.norm(left, axis=0) < np.linalg.norm(whole, axis=0) / 2]
    return UpperLimit(float(peaks.max()), width, float(hidden[0]) if len(hidden) else None)


def center_spike(offsets: Floats, y: Floats, variance: Floats, bins: int) -> Mask:
    """The points under a narrow peak or notch at the centre of a tuner that has so many `bins`.

    `offsets` count bins from that centre, and `y` is the logarithm of the power.
    """
    widest, spike = max(_SPIKE_BINS, _SPIKE_SHARE * bins), np.zeros(len(y), bool)
    near = np.abs(offsets) < 8 * widest
    if np.isfinite(y[np.abs(offsets) < widest]).any():
        for found in decompose(
            offsets[near], y[near], variance[near], 2, logarithm=True
        ).components:
            if found.width < widest and abs(found.center) < max(0.7, found.width / 5):
                spike |= found(offsets) ** 2 > np.nanmedian(variance[near])
    return spike

"""Scalar waves among three layered spheres on a line, solved exactly in spherical harmonics.

The line is the polar axis, so the orders m separate. Time goes as exp(+jωt), and h_l = j_l − j·y_l
travels outward. About each sphere's centre the field is

    Σ_m Σ_l  a_lm · (−j)^l · [j_l(kr) + t_l · h_l(kr)] · P_lm(θ)

where a holds what arrives, from the source and from the other two spheres. P_lm is the normalised
associated Legendre function at the azimuth θ. That holds where a feed and a source lie in one plane
with the axis. Where their rolls about the axis differ by φ, each order is multiplied by cos mφ.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.special import roots_legendre, spherical_jn, spherical_yn

from dsp.arrays import Complexes, Floats

FEED_RADII = 1.02
"""A feed's distance from the centre of its lens."""

# Terms of a translation that grow past this would bury the others in their rounding. They belong
# to degrees that hardly reach a sphere.
_LARGEST_TERM = 1e9
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Spheres:
    """Lengths are in radians: metres times the wavenumber."""

    radius: float
    positions: Floats
    """(sphere,), along the line."""
    permittivity: Floats
    """(sphere, shell), from the centre outward. The shells have equal cross-sections."""
    feeds_deg: Floats
    """(sphere, feed): the azimuth that each feed looks at."""


def highest_degree(radius: float) -> int:
    reach = FEED_RADII * radius
    return math.ceil(reach + 4 * math.cbrt(reach) + 6)


def legendre(top: int, azimuth_deg: Floats) -> Iterator[Floats]:
    """For each order m from 0 to `top`, P_lm (degree from m to `top`, azimuth).

    The argument is sin θ. Beyond ±90° the sign of cos^m θ stands for the other half of the plane.
    """
    sine, cosine = np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg))
    first = np.full(len(sine), math.sqrt(0.5))
    for m in range(top + 1):
        rows = np.zeros((top - m + 2, len(sine)))
        rows[1], before = first, math.inf
        for row, degree in enumerate(range(m + 1, top + 1), 2):
            factor = math.sqrt((4 * degree**2 - 1) / (degree**2 - m**2))
            rows[row] = factor * (sine * rows[row - 1] - rows[row - 2] / before)
            before = factor
        yield rows[1:]
        first = first * cosine * math.sqrt((2 * m + 3) / (2 * m + 2))
        first[np.abs(first) < 1e-120] = 0  # subnormal products would slow the matrices down


def curvature(top: int, distance: Floats) -> Complexes:
    """h_l / (j^l · h_0), as (degree, distance): each degree of a spherical wave over a plane's."""
    ratio = np.ones((top + 1, len(distance)), np.complex128)
    ratio[1] = 1 - 1j / distance
    for degree in range(1, top):
        ratio[degree + 1] = ratio[degree - 1] - 1j * (2 * degree + 1) / distance * ratio[degree]
    return ratio


def _bessel(top: int, argument: float | Floats) -> Floats:
    """j_l, y_l and their derivatives, as (derivative, kind, degree) for each argument."""
    degrees, x = np.arange(top + 2), np.asarray(argument)[..., None, None]
    values = np.concatenate([spherical_jn(degrees, x), spherical_yn(degrees, x)], axis=-2)
    slopes = degrees[:-1] / x * values[..., :-1] - values[..., 1:]
    return np.stack([values[..., :-1], slopes], axis=-3)


def scattering(radius: float, permittivity: Floats) -> Complexes:
    """t_l of one sphere, from the continuity of the field and its slope at every shell's edge."""
    top, index = highest_degree(radius), np.sqrt([*permittivity, 1.0])
    edges = radius * np.sqrt(np.arange(1, len(index)) / len(permittivity))
    share = np.zeros(top + 1)  # of y_l beside j_l, in the shell at hand
    with np.errstate(all="ignore"):
        sides = _bessel(top, index[:-1] * edges), _bessel(top, index[1:] * edges)
        for below, above, inside, outside in zip(*sides, index, index[1:], strict=False):
            value, slope = below[:, 0] + share * below[:, 1]
            mismatch = outside * above[1] * value - above[0] * inside * slope
            # A high degree does not reach the innermost shells, and y_l overflows there.
            share = np.where(np.abs(above[0, 1]) < 1e100, -mismatch[0] / mismatch[1], 0)
    return np.asarray(-share / (share + 1j))


def _heard(radius: float, scattered: Complexes) -> Complexes:
    """What a feed makes of each degree: ½ · (u + (j/k) · ∂u/∂r), which is deaf from behind."""
    value, slope = _bessel(len(scattered) - 1, FEED_RADII * radius)
    regular, irregular = (value + 1j * slope) / 2
    turns = np.array([1, -1j, -1, 1j])[np.arange(len(scattered)) % 4]
    return np.asarray(turns * (regular + scattered * (regular - 1j * irregular)))


def lone_pattern(radius: float, permittivity: Floats) -> Complexes:
    """A feed's voltage behind a sphere with no neighbours, as a Legendre series in cos δ."""
    heard = _heard(radius, scattering(radius, permittivity))
    return np.asarray(heard * (2 * np.arange(len(heard)) + 1))


def lone_focus(radius: float, permittivity: Floats) -> complex:
    """The same on the feed's axis."""
    heard = _heard(radius, scattering(radius, permittivity))
    return complex(heard @ (2 * np.arange(len(heard)) + 1))


def _translation(top: int, distance: float, nodes: Floats) -> Complexes:
    """Σ (2p + 1) · (−j)^p · h_p(distance) · P_p(node).

    Its integral with P_l'm · P_lm is the degree l' that arrives at a sphere so far up the axis,
    from an outgoing degree l.
    """
    with np.errstate(all="ignore"):
        terms = curvature(2 * top, np.array([distance]))[:, 0]
        terms = terms[np.logical_and.accumulate(np.abs(terms) < _LARGEST_TERM)]
    series = np.polynomial.legendre.legval(nodes, (2 * np.arange(len(terms)) + 1) * terms)
    return np.asarray(1j * np.exp(-1j * distance) / distance * series)


def sensitivities(spheres: Spheres) -> Iterator[Complexes]:
    """For each order m, what each channel hears of each incident degree: (sphere, channel, degree).

    A plane wave from θ, with phase 0 at a sphere, gives the channels Σ_m sensitivity @ P_lm(θ) by
    way of that sphere. The system is solved for the feeds, so one solution holds for all sources.
    """
    top, (count, feeds) = highest_degree(spheres.radius), spheres.feeds_deg.shape
    scattered = np.array([scattering(spheres.radius, shells) for shells in spheres.permittivity])
    heard = np.array([_heard(spheres.radius, each) for each in scattered])
    nodes, weights = roots_legendre(2 * top + 1)
    kernels = {
        (to, of): weights * _translation(top, spheres.positions[to] - spheres.positions[of], nodes)
        for to in range(count)
        for of in range(to)
    }
    azimuth_deg = np.concatenate([np.degrees(np.arcsin(nodes)), spheres.feeds_deg.ravel()])
    interacting = True
    for m, functions in enumerate(legendre(top, azimuth_deg)):
        size = len(functions)
        at_nodes, at_feeds = np.split(functions, [len(nodes)], axis=1)
        direct = np.zeros((count, feeds, count, size), np.complex128)
        for sphere, own in enumerate(np.split(at_feeds, count, axis=1)):
            direct[sphere, :, sphere] = own.T * heard[sphere, m:]
        total = direct.reshape(count * feeds, -1)
        if interacting:
            # The root of t on either side keeps the system's entries near 1.
            root = np.sqrt(scattered[:, m:]).ravel()
            arriving = _translations(at_nodes, kernels, count) * root
            once = total @ arriving
            system = np.eye(count * size) - root[:, None] * arriving
            total = total + np.linalg.solve(system.T, once.T).T * root
            # High orders circle the axis too widely to pass from one sphere to the next.
            interacting = bool(np.abs(arriving * heard[:, m:].reshape(-1, 1)).max() > _NEGLIGIBLE)
        yield (4 if m else 2) * total.reshape(-1, count, size).transpose(1, 0, 2)


def _translations(
    at_nodes: Floats, kernels: dict[tuple[int, int], Complexes], count: int
) -> Complexes:
    """For one order, from (sphere and outgoing degree) to (sphere and arriving degree)."""
    size = len(at_nodes)
    parity = (-1.0) ** np.add.outer(np.arange(size), np.arange(size))
    upward = {
        pair: (at_nodes * kernel.real) @ at_nodes.T + 1j * ((at_nodes * kernel.imag) @ at_nodes.T)
        for pair, kernel in kernels.items()
    }
    matrix = np.zeros((count, size, count, size), np.complex128)
    for to, of in permutations(range(count), 2):
        matrix[to, :, of] = upward[to, of] if to > of else parity * upward[of, to]
    return matrix.reshape(count * size, -1)

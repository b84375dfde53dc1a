"""What is asked of a `designed` beam. Importing this module does not load the solver."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import LENSES, Geometry
from dsp.manifold.lens import IdealLens, Lens


@dataclass(frozen=True)
class DesignRequest:
    frequency_hz: float
    bandwidth_hz: float
    hpbw_deg: float
    steer_deg: float = 0.0
    max_snr_loss_db: float | None = None
    """Against the matched sum of the working feeds. None takes what is usual, or what is needed."""
    smooth: bool = True
    nulls_deg: tuple[float, ...] = ()
    dead: tuple[int, ...] = ()
    errors: tuple[float, ...] = ()
    """Each channel's RMS error of complex gain, relative to 1; empty where there is none."""
    tilt_deg: float = 0.0
    sphere: bool = False
    """Whether sidelobes count over the whole sphere, or only in the cut at `tilt_deg`."""
    null_tilts_deg: tuple[float, ...] = ()
    """One for each of `nulls_deg`; empty where all lie in the plane of the lenses."""

    @property
    def nulls(self) -> tuple[Floats, Floats]:
        """Their azimuths and their tilts."""
        return np.array(self.nulls_deg), np.resize(self.null_tilts_deg or 0.0, len(self.nulls_deg))


def wanted_voltages(geometry: Geometry, lens: Lens, request: DesignRequest) -> Complexes:
    """The steering vector after the steering delays, with 0 on dead channels."""
    voltages = lens.voltages(
        geometry, np.array([request.steer_deg]), request.frequency_hz, request.tilt_deg
    )[0]
    voltages[list(request.dead)] = 0
    return np.asarray(voltages)


def check_received(wanted: Complexes, request: DesignRequest) -> None:
    if not wanted.any():
        raise InputError(
            f"no working feed receives from {request.steer_deg:g}°. Steer towards the feeds.",
            code="no_feed_receives",
        )


def phase_centre(wanted: Complexes) -> int:
    """The lens that a smooth beam leans on: A2, unless another receives clearly more."""
    power = (np.abs(wanted) ** 2).reshape(LENSES, -1).sum(axis=1)
    return int((power * [1, 1.1, 1]).argmax())


def nearest_feed_deg(geometry: Geometry, request: DesignRequest) -> float:
    return min(geometry.feed_angles_deg, key=lambda feed_deg: abs(feed_deg - request.steer_deg))


def bell(geometry: Geometry, lens: Lens, request: DesignRequest, azimuth_deg: Floats) -> Floats:
    """The Gaussian of the width asked, which is 1 for the wanted wave."""
    exponent = ((azimuth_deg - request.steer_deg) / request.hpbw_deg) ** 2
    if isinstance(lens, IdealLens):
        lit = ((nearest_feed_deg(geometry, request) - request.steer_deg) / request.hpbw_deg) ** 2
        exponent = np.maximum(exponent - lit, 0)
    return np.asarray(2.0 ** (-2 * exponent))


def pruned(weight: Complexes) -> Complexes:
    """What a solver leaves in place of a zero would cost the kernel a channel."""
    return np.where(np.abs(weight) > 1e-6 * np.abs(weight).max(), weight, 0)

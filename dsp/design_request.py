"""What is asked of a `designed` beam. Apart from the design, so that asking loads no solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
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

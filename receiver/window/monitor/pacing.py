"""Puts the stream first: the window slows down whenever the engine falls behind its source."""

from receiver.server.messages import LAG_WINDOW_S

FRAME_S = 1 / 26
_LEAST_SHARE = 0.01
_LONGEST_FRAME_S = 2.0
_LAG_LIMIT_S = 0.05
_DOUBLING_S = 2.0


class Throttle:
    """Halves the window's share of one core while the engine's lag grows, and then regains it.

    A low priority alone would not do, since it still leaves the window a fixed share.
    """

    def __init__(self) -> None:
        self.share = 1.0
        self._cost_s = self._judged_s = self._judged_lag_s = self._before_s = 0.0

    def frame_s(self, now_s: float, cost_s: float, lag_s: float) -> float:
        """The time from this frame to the next. `cost_s` is the CPU time since the last one."""
        self._cost_s += (cost_s - self._cost_s) / 8
        elapsed_s, self._before_s = min(now_s - self._before_s, _LONGEST_FRAME_S), now_s
        if lag_s <= _LAG_LIMIT_S:
            self.share = min(self.share * 2 ** (elapsed_s / _DOUBLING_S), 1.0)
            self._judged_lag_s = 0.0
        elif now_s > self._judged_s + LAG_WINDOW_S:
            # An engine that is catching up, as after one stall, needs no further help.
            growing = lag_s > self._judged_lag_s - _LAG_LIMIT_S / 10
            self._judged_s, self._judged_lag_s = now_s, lag_s
            if growing:
                self.share = max(min(self.share, self._cost_s / FRAME_S) / 2, _LEAST_SHARE)
        return min(max(self._cost_s / self.share, FRAME_S), _LONGEST_FRAME_S)

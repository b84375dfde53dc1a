"""Gives every read of a radio its sample index, or finds that this cannot be done."""

import math

from dsp.notices import Notice, warning
from hardware.radios.radio import Description, Read, Start, StreamError

# The most that a radio's crystal and the computer's may differ.
_DRIFT = 200e-6
# A first timestamp further than this from the start is not a reading of the radio's clock.
_LATE_START_S = 5.0
# No sample arrives before it is taken. This allows for not knowing the link's least latency.
_EARLY_S = 0.1
# Samples that come this much later than they used to, for this long, have gaps among them.
_LAG_S, _LAG_FOR_S = 0.25, 3.0
_GAPS_IN_A_ROW = 16
# The samples are counted against the clock for at least this long before their rate is doubted.
_COUNT_S = 1.0

_UNCOUNTED = "overflow, and no timestamp tells how much was lost"


def _bad_timestamps(how: str) -> StreamError:
    remedy = "If this driver's timestamps are at fault, set timestamps = false"
    return StreamError("timestamps_wrong", f"its timestamps {how}. {remedy}")


class SampleIndexer:
    """One run of one radio. Raises StreamError where samples may be missing, uncounted."""

    def __init__(self, description: Description, start: Start, *, timestamps: bool) -> None:
        self._description = description
        self._start = start
        self._rate_hz = description.rates_hz[0]
        self._usual_lag_s = _LAG_S + description.latency_s
        self._timed = timestamps
        self._anchor: tuple[int, int] | None = None
        """The index and the timestamp of the latest read that had one."""
        self._steady = False
        """No doubt is open, so the next read may simply follow."""
        self._overflow = False
        self._gaps_in_a_row = 0
        self._drifted_s = self._on_time_s = self.arrived_s = start.monotonic_s
        self._counted_from: tuple[int, float] | None = None
        """The index after the first read, and its time."""
        self._too_fast = False
        self.next = start.index
        self.zero_s = start.monotonic_s - start.index / self._rate_hz
        self.on_clock = False
        self.gaps = 0
        """How often the radio has dropped samples in this run."""
        self.timestamps_stuck = False
        self.confirmed = True
        """False while the latest index rests on one timestamp, which may yet prove to be junk."""
        self.notices: list[Notice] = []

    def ahead_of_time(self, now_s: float) -> bool:
        """Whether more has come than could have been sampled, as from a driver that plays files."""
        elapsed_s = now_s - self._start.monotonic_s
        return (self.next - self._start.index) / self._rate_hz > elapsed_s * (1 + _DRIFT) + 1

    def follows(self, read: Read) -> bool:
        """Count a read that just continues the stream. If it does not, it is left for `place`.

        This costs much less than `place`, and does not check the rate.
        """
        samples, time_ns, overflow = read
        if overflow or not samples or not self._steady:
            return False
        if self._timed:
            if time_ns is None or self._anchor is None:
                return False
            index, anchor_ns = self._anchor
            if not -0.4 < index - self.next + (time_ns - anchor_ns) * self._rate_hz / 1e9 < 0.4:
                return False
            self._anchor = self.next, time_ns
        self.next += samples
        return True

    def place(self, read: Read, now_s: float) -> int:
        """The index of the first sample of `read`, which returned at `now_s`."""
        index = self.next
        if read.samples:
            self.zero_s += _DRIFT * max(now_s - self._drifted_s, 0)
            self._drifted_s = now_s
            if self._anchor is None and read.time_ns is None:
                self._timed = False
            if self._timed and read.time_ns is not None:
                index = self._by_timestamp(read.time_ns, now_s)
            elif self._overflow:
                raise StreamError("overflow", _UNCOUNTED)
            else:
                self.confirmed = True
            if self.next == self._start.index and not self.on_clock:
                # Without a clock, only its samples tell how late the radio has started.
                self.zero_s = math.inf
            self.next = index + read.samples
            self._check_rate(now_s)
        if read.overflow:
            if not self._timed:
                raise StreamError("overflow", _UNCOUNTED)
            self._overflow = True
        settled = self.confirmed and not self._overflow and not self._gaps_in_a_row
        self._steady = settled and self.next != self._start.index
        return index

    def _by_timestamp(self, time_ns: int, now_s: float) -> int:
        if self._anchor is None:
            return self._first(time_ns)
        if time_ns == self._anchor[1]:
            self.timestamps_stuck = True
            raise StreamError(
                "timestamps_stuck",
                "its timestamps stand still, so its samples are counted from now on "
                "and a loss cannot be measured",
            )
        index = self._index(time_ns)
        gap = index - self.next
        # Each read is placed against the one before. A driver may stamp with the rate that was
        # asked for and not the real one (LimeSuite does), which would add up over a longer time.
        self._anchor = (index, time_ns)
        if gap < 0:
            raise _bad_timestamps(f"went back by {-gap:,} samples")
        if gap and self.zero_s + index / self._rate_hz > now_s + _EARLY_S:
            raise _bad_timestamps(f"jumped {gap / self._rate_hz:.3g} s into the future")
        # Some drivers report an overflow only on the call after the gap.
        if self._overflow and not gap and not self._gaps_in_a_row:
            raise StreamError("overflow", _UNCOUNTED)
        self._gaps_in_a_row = self._gaps_in_a_row + 1 if gap else 0
        if self._gaps_in_a_row >= _GAPS_IN_A_ROW:
            raise _bad_timestamps("jump at every read")
        if gap:
            self.gaps += 1
            cause = "overflow" if self._overflow else "a gap in its timestamps"
            text = f"{cause}, {gap:,} sample{'s' * (gap > 1)} lost."
            self.notices.append(warning("overflow" if self._overflow else "timestamp_gap", text))
        self._overflow = False
        self.confirmed = not gap
        return index

    def _first(self, time_ns: int) -> int:
        start = self._start
        self._anchor = (start.index, time_ns)
        if start.clock_ns is not None and abs(time_ns - start.clock_ns) < _LATE_START_S * 1e9:
            self._anchor = (start.index, start.clock_ns)
            # Anchoring on a real sample keeps the rounding steady where the radio's samples lie
            # half a period off those of the time scale.
            self._anchor = (self._index(time_ns), time_ns)
            self.on_clock = True
        self.gaps += self._overflow
        self._overflow = self.confirmed = False
        return self._anchor[0]

    def _index(self, time_ns: int) -> int:
        assert self._anchor is not None
        index, anchor_ns = self._anchor
        # Subtract as integers first: a float64 holds times since 1970 to 256 ns only.
        return index + round((time_ns - anchor_ns) * self._rate_hz / 1e9)

    def note_arrival(self, now_s: float) -> float:
        """All samples so far have come by `now_s`. Returns how much later than they used to."""
        lag_s = now_s - self.next / self._rate_hz - self.zero_s
        self.arrived_s = now_s
        if lag_s < 0:
            self.zero_s, lag_s = now_s - self.next / self._rate_hz, 0.0
        if lag_s < self._usual_lag_s:
            self._on_time_s = now_s
        return lag_s

    def _check_rate(self, now_s: float) -> None:
        lag_s = self.note_arrival(now_s)
        if self.ahead_of_time(now_s):
            self._on_time_s = now_s
        first, first_s = self._counted_from = self._counted_from or (self.next, now_s)
        counted_hz = (self.next - first) / max(now_s - first_s, 1e-9)
        # No sample arrives before it is taken, so a radio that is this far ahead runs fast.
        elapsed_s = (now_s - self._start.monotonic_s) * (1 + _DRIFT) + self._description.latency_s
        ahead = (self.next - self._start.index) / self._rate_hz > elapsed_s + _LAG_S
        if ahead and not self._too_fast and now_s - first_s > _COUNT_S:
            self._too_fast = True
            text = (
                f"it delivers {counted_hz:.3g} S/s by the computer's clock, not "
                f"{self._rate_hz:.3g}, so all frequencies and times are wrong. Choose a "
                "sample_rate_hz that it has."
            )
            self.notices.append(warning("rate_wrong", text))
        unreported = not self._timed and not self._description.reports_loss
        if unreported and now_s - self._on_time_s > _LAG_FOR_S:
            raise StreamError(
                "samples_late",
                f"its samples have fallen {lag_s:.2f} s behind the clock, so some were lost "
                f"without a report, or it runs at {counted_hz:.3g} S/s. Lower the sample rate, use "
                "a faster link, or choose a sample_rate_hz that it has",
            )

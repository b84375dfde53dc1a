"""Two calibrations that share channels: joining them, and finding what has changed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.channel import DB_PER_NEPER, Channel, sky_minus_noise, wrap_deg
from calibration.equaliser import deviation, grid, quotient, realise
from calibration.file import Calibration
from dsp.arrays import Floats
from dsp.errors import InputError

TOLERANCE = np.array([0.01, 0.5, 0.1])
"""Samples, degrees and dB. Each is an error of about 1%, which leaves a floor near −45 dB."""
_RIPPLE_TOLERANCE = 0.01
_SIGMAS = 5
UNTIED = "holds only among the feeds measured with it, as none of them was known before"


@dataclass(frozen=True, eq=False)
class ChannelChange:
    """Now less then, in delay, phase and gain."""

    values: Floats
    sigmas: Floats
    ripple: float = 0.0
    """The RMS of what has changed in the passband besides."""
    ripple_noise: float = 0.0
    """How much of that noise can explain."""

    @property
    def matters(self) -> bool:
        """Whether it is beyond both the tolerance and what noise explains."""
        moved = (np.abs(self.values) > np.maximum(TOLERANCE, _SIGMAS * self.sigmas)).any()
        return bool(moved or self.ripple > max(_RIPPLE_TOLERANCE, self.ripple_noise))

    def __str__(self) -> str:
        delay, phase, gain = self.values
        passband = f", passband by {self.ripple:.1%}" if self.ripple else ""
        return f"{delay:+z.3f} samples, {phase:+z.2f}°, {gain:+z.2f} dB{passband}"


def passband_noise(*channels: Channel) -> float:
    """The RMS by which noise alone can move a product or quotient of these channels' equalisers."""
    return 2 * float(np.linalg.norm([channel.passband_error for channel in channels]))


def _change(then: Sequence[Channel], now: Sequence[Channel], cycles: Floats) -> ChannelChange:
    """Of the first of two channels against the second."""
    values = now[0].values - now[1].values - then[0].values + then[1].values
    sigmas = np.linalg.norm([channel.sigmas for channel in (*then, *now)], axis=0)
    ripple = 0.0
    if any(channel.equaliser for channel in (*then, *now)):
        # The whole responses are compared, as each may divide them differently between the single
        # values and the equaliser.
        above, below = (then[0], now[1]), (now[0], then[1])
        ratio = quotient(cycles, [c.equaliser for c in above], [c.equaliser for c in below])
        line = np.column_stack([-2 * np.pi * cycles, np.ones(len(cycles))])
        turn = np.linalg.lstsq(line, np.unwrap(np.angle(ratio)))[0]
        gain = np.log(np.abs(ratio)).mean()
        values += [turn[0], np.degrees(turn[1]), gain * DB_PER_NEPER]
        ripple = deviation(ratio / np.exp(gain + 1j * line @ turn))
    values[1] = wrap_deg(values[1])
    return ChannelChange(values, sigmas, ripple, passband_noise(*then, *now))


def references_for(base: Calibration) -> list[int]:
    """The references, best first, that tie a new measurement to `base`."""
    return sorted(
        base.measured, key=lambda k: (k != base.reference, base.channels[k].relative_error)
    )


def _through_splitter_of(new: Calibration, old: Calibration) -> Calibration:
    """What `old` would have shown, had its noise come along the paths of `new`."""
    now, then = ([p for p in c.fixed_paths if p.carries == "noise"] for c in (new, old))
    if set(now) == set(then):
        return old
    shift = sky_minus_noise(then, len(old), new.tuning) - sky_minus_noise(now, len(old), new.tuning)
    if np.isnan(shift).any():
        raise InputError("Noise paths depend on the tuning. Give ‹center_hz› and ‹sample_rate_hz›.")
    shift -= shift[old.reference]
    channels = tuple(
        c.with_values(c.values + shift[k], c.sigmas) if c.measured else c
        for k, c in enumerate(old.channels)
    )
    return replace(old, channels=channels)


def changes(then: Calibration, now: Calibration) -> dict[int, ChannelChange]:
    """For every channel that both measured."""
    then = _through_splitter_of(now, then)
    shared = [k for k in now.measured if then.channels[k].measured]

    cycles = grid(then.passband_cycles, now.passband_cycles)

    def against(anchor: int) -> dict[int, ChannelChange]:
        def pair(calibration: Calibration, k: int) -> list[Channel]:
            return [calibration.channels[k], calibration.channels[anchor]]

        found = {k: _change(pair(then, k), pair(now, k), cycles) for k in shared}
        return found | {anchor: ChannelChange(np.zeros(3), np.zeros(3))}

    def count(found: dict[int, ChannelChange]) -> int:
        return sum(change.matters for change in found.values())

    if not shared:
        return {}
    found = against(now.reference if now.reference in shared else shared[0])
    if 2 * count(found) > len(shared):
        # If most have changed alike, it is the reference that has moved.
        found = min([found, *map(against, shared[:: max(len(shared) // 4, 1)])], key=count)
    return found


def _moved(channel: Channel, by: Floats, anchor: Channel) -> Channel:
    return channel.with_values(channel.values + by, np.hypot(channel.sigmas, anchor.sigmas))


def _retargeted(channel: Channel, before: Channel, after: Channel, cycles: Floats) -> Channel:
    """`channel`, equalised like `after` where it was equalised like `before`.

    Those two are one channel in two measurements, each of which chose a passband for all.
    """
    if deviation(quotient(cycles, [after.equaliser], [before.equaliser])) <= passband_noise(
        before, after
    ):
        return channel
    response = quotient(cycles, [channel.equaliser, after.equaliser], [before.equaliser])
    error = channel.relative_error
    return replace(channel, equaliser=realise(cycles, response, error, 1.5 * error))


def join(base: Calibration, new: Calibration) -> Calibration:
    """`base` with the channels that `new` tried, tied on through the reference of `new`."""
    base = _through_splitter_of(new, base)
    anchor = base.channels[new.reference]
    # Each of the two measurements of the anchor is in error for all that hang on it.
    joint_error = new.channels[new.reference].relative_error
    if new.reference != base.reference:
        joint_error = float(np.hypot(joint_error, anchor.relative_error))
    channels, cycles = list(base.channels), grid(new.passband_cycles)
    for k, channel in enumerate(new.channels):
        if channel.state == "uncalibrated" or (k == new.reference and anchor.measured):
            continue
        if channel.measured and anchor.measured:
            error = round(float(np.hypot(channel.relative_error, joint_error)), 7)
            channel = replace(_moved(channel, anchor.values, anchor), relative_error=error)
            channel = _retargeted(channel, new.channels[new.reference], anchor, cycles)
        elif channel.measured:
            channel = channel.with_note(UNTIED)
        channels[k] = channel

    reference = base.reference
    if not channels[reference].measured:
        reference, anchor = new.reference, channels[new.reference]
        channels = [_moved(c, -anchor.values, anchor) if c.measured else c for c in channels]
        channels[reference] = anchor.with_values(np.zeros(3), np.zeros(3))
    method = base.method if new.method in base.method else f"{base.method}, {new.method}"
    return replace(new, channels=tuple(channels), reference=reference, method=method)


def follow(new: Calibration, previous: Calibration, locked: Sequence[Sequence[int]]) -> Calibration:
    """Fill in what `new` did not reach, from a measured channel of the same locked set."""
    previous = _through_splitter_of(new, previous)
    channels, cycles = list(new.channels), grid(previous.passband_cycles)
    for members in locked:
        leads = [k for k in members if new.channels[k].measured and previous.channels[k].measured]
        if not leads:
            continue
        now, then = new.channels[leads[0]], previous.channels[leads[0]]
        for k in members:
            old = previous.channels[k]
            if channels[k].state == "uncalibrated" and old.measured:
                error = np.linalg.norm([c.relative_error for c in (old, now, then)])
                moved = _moved(_moved(old, -then.values, then), now.values, now)
                moved = replace(moved, relative_error=round(float(error), 7))
                channels[k] = _retargeted(moved, then, now, cycles)
            elif channels[k].state == "uncalibrated":
                channels[k] = old
    return replace(new, channels=tuple(channels))

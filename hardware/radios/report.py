"""What the user is told about the radios once they are open."""

from collections.abc import Iterator

from dsp.geometry import channel_ranges
from dsp.notices import Notice, warning
from hardware.radios.group import RadioGroup
from hardware.radios.process import RadioProcess
from hardware.radios.radio import shared_full_scale
from hardware.source import StreamInfo

_GAIN_STEP_DB = 1.0
_SHORT_RING_S = 2.0


def _tuning_notices(group: RadioGroup) -> Iterator[Notice]:
    for key in ("center_hz", "sample_rate_hz"):
        wanted, real = getattr(group.asked, key), getattr(group.tuning, key)
        if abs(real - wanted) > 1e-9 * wanted:
            text = f"the radios come no nearer to {key} = {wanted:.12g} than {real:.12g}"
            yield warning("tuning_rounded", f"{text}, which is used.", key)
    for radio in group.radios:
        for wanted, real in zip(group.asked_gains(radio), radio.gains_db, strict=False):
            if real is not None and abs(real - wanted) > _GAIN_STEP_DB:
                text = f"its gain is {real:g} dB, not {wanted:g} dB."
                yield radio.about(warning("gain_rounded", text))


def _group_notices(group: RadioGroup) -> Iterator[Notice]:
    several = len(group.radios) > 1
    # Radios of one kind drift for the same cause, and its remedy is long.
    drifting: dict[Notice, list[RadioProcess]] = {}
    for radio in group.radios:
        for notice in radio.description.notices:
            if notice.code != "phases_drift":
                yield radio.about(notice)
            elif several:
                drifting.setdefault(notice, []).append(radio)
    for notice, radios in drifting.items():
        name, others = radios[0].name, f" and {len(radios) - 1} more" * (len(radios) > 1)
        rows = (row for radio in radios for row in radio.rows)
        yield warning(notice.code, f"{name}{others}: {notice}", name, rows)
    if several and not (group.switches or all(radio.description.pps for radio in group.radios)):
        yield warning(
            "no_shared_pulse",
            "the radios do not share a PPS, so they start at different times. Calibrate at every "
            "start, and lock all of them to one reference clock.",
        )
    if (ring_s := group.ring_samples / group.rate_hz) < _SHORT_RING_S:
        text = f"there is memory to buffer {ring_s:.2f} s only, so a longer pause loses samples."
        yield warning("short_buffer", text)


def stream_info(group: RadioGroup, channels: int) -> StreamInfo:
    gain_db = {row: db for r in group.radios for row, db in zip(r.rows, r.gains_db, strict=True)}
    unconnected = [channel for channel in range(channels) if channel not in gain_db]
    notices = [*_tuning_notices(group), *_group_notices(group)]
    # A station that maps its channels itself leaves feeds out on purpose.
    if unconnected and group.radios[0].source.feeds is None:
        text = f"no radio serves {len(unconnected)} of the {channels} channels, which carry zeros"
        text += f": {channel_ranges(unconnected)}."
        notices.append(warning("channels_unserved", text, channels=unconnected))
    descriptions = [radio.description for radio in group.radios]
    full_scale = shared_full_scale(descriptions)
    return StreamInfo(
        channels=channels,
        tuning=group.tuning,
        devices=tuple(description.identity for description in descriptions),
        gain_db=tuple(gain_db.get(channel) for channel in range(channels)),
        device_settings=tuple(f"{d.identity}: {item}" for d in descriptions for item in d.settings),
        unconnected=tuple(unconnected),
        live=True,
        phases_repeat=group.phases_repeat,
        sample_bytes=8 if full_scale is None else 2 if full_scale in (127, 128) else 4,
        warnings=tuple(dict.fromkeys(notices)),
    )

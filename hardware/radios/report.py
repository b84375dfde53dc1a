"""What the user is told about the radios once they are open."""

from collections.abc import Sequence

from dsp.geometry import Geometry, channel_ranges
from hardware.radios.group import RadioGroup
from hardware.radios.radio import shared_full_scale
from hardware.source import StreamInfo, Tuning

_GAIN_STEP_DB = 1.0
_SHORT_RING_S = 2.0


def _tuning_warnings(group: RadioGroup, asked: Tuning, real: Tuning) -> list[str]:
    warnings = [
        f"the radios come no nearer to {key} = {wanted:.12g} than {value:.12g}, which is used."
        for key, wanted, value in (
            ("center_hz", asked.center_hz, real.center_hz),
            ("sample_rate_hz", asked.sample_rate_hz, real.sample_rate_hz),
        )
        if abs(value - wanted) > 1e-9 * wanted
    ]
    for radio, wanted_db, gains_db in zip(
        group.radios, group.asked_gains, group.gains_db, strict=True
    ):
        for wanted, value in zip(wanted_db or (), gains_db, strict=False):
            if value is not None and abs(value - wanted) > _GAIN_STEP_DB:
                warnings.append(f"{radio.name}: its gain is {value:g} dB, not {wanted:g} dB.")
    return warnings


def _group_warnings(group: RadioGroup) -> list[str]:
    warnings = []
    for radio in group.radios:
        description = radio.description
        warnings += [f"{radio.name}: {warning}" for warning in description.warnings]
    # Radios of one kind have the same fault, and its remedy is long.
    drifting: dict[str, list[str]] = {}
    for radio in group.radios if len(group.radios) > 1 else ():
        for cause in radio.description.incoherence:
            drifting.setdefault(cause, []).append(radio.name)
    for cause, names in drifting.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        warnings.append(f"{names[0]}{others}: phases will drift between the radios, as {cause}")
    start_apart = len(group.radios) > 1 and not all(r.description.pps for r in group.radios)
    if start_apart and not group.switches:
        warnings.append(
            "the radios do not share a PPS, so they start at different times. Calibrate at every "
            "start, and lock all of them to one reference clock."
        )
    if (ring_s := group.ring_samples / group.rate_hz) < _SHORT_RING_S:
        warnings.append(
            f"there is memory to buffer {ring_s:.2f} s only, so a longer pause loses samples."
        )
    return warnings


def stream_info(
    group: RadioGroup,
    rows: Sequence[Sequence[int]],
    geometry: Geometry,
    asked: Tuning,
    real: Tuning,
) -> StreamInfo:
    gain_db = {
        row: gain
        for own_rows, gains in zip(rows, group.gains_db, strict=True)
        for row, gain in zip(own_rows, gains, strict=True)
    }
    unconnected = [channel for channel in range(geometry.channels) if channel not in gain_db]
    warnings = _tuning_warnings(group, asked, real) + _group_warnings(group)
    # A station that maps its channels itself leaves feeds out on purpose.
    if unconnected and group.sources[0].feeds is None:
        warnings.append(
            f"no radio serves {len(unconnected)} of the {geometry.channels} channels, which carry "
            f"zeros: {channel_ranges(unconnected)}."
        )
    descriptions = [radio.description for radio in group.radios]
    full_scale = shared_full_scale(descriptions)
    return StreamInfo(
        channels=geometry.channels,
        tuning=real,
        devices=tuple(description.identity for description in descriptions),
        gain_db=tuple(gain_db.get(channel) for channel in range(geometry.channels)),
        device_settings=tuple(f"{d.identity}: {item}" for d in descriptions for item in d.settings),
        unconnected=tuple(unconnected),
        live=True,
        phases_repeat=group.phases_repeat,
        sample_bytes=8 if full_scale is None else 2 if full_scale in (127, 128) else 4,
        warnings=tuple(dict.fromkeys(warnings)),
    )

"""What the user is told about the radios once they are open."""

from collections.abc import Sequence

from dsp.geometry import Geometry, channel_ranges
from hardware.radios.radio import shared_full_scale
from hardware.radios.rig import Rig
from hardware.source import StreamInfo, Tuning

_GAIN_STEP_DB = 1.0
_SHORT_RING_S = 2.0


def _tuning_warnings(rig: Rig, asked: Tuning, real: Tuning) -> list[str]:
    warnings = [
        f"the radios come no nearer to {key} = {wanted:.12g} than {value:.12g}, which is used."
        for key, wanted, value in (
            ("center_hz", asked.center_hz, real.center_hz),
            ("sample_rate_hz", asked.sample_rate_hz, real.sample_rate_hz),
        )
        if abs(value - wanted) > 1e-9 * wanted
    ]
    for link, wanted_db, gains_db in zip(rig.links, rig.asked_gains, rig.gains_db, strict=True):
        for wanted, value in zip(wanted_db or (), gains_db, strict=False):
            if value is not None and abs(value - wanted) > _GAIN_STEP_DB:
                warnings.append(f"{link.name}: its gain is {value:g} dB, not {wanted:g} dB.")
    return warnings


def _rig_warnings(rig: Rig) -> list[str]:
    warnings = []
    for link in rig.links:
        description = link.description
        warnings += [f"{link.name}: {warning}" for warning in description.warnings]
    if len(rig.links) > 1 and not all(link.description.pps for link in rig.links):
        warnings.append(
            "the radios do not share a PPS, so they start milliseconds apart, and differently each "
            "time. Calibrate at every start, and lock all of them to one reference clock."
        )
    if (ring_s := rig.ring_samples / rig.rate_hz) < _SHORT_RING_S:
        warnings.append(
            f"there is memory to buffer {ring_s:.2f} s only, so a longer pause loses samples."
        )
    return warnings


def stream_info(
    rig: Rig, rows: Sequence[Sequence[int]], geometry: Geometry, asked: Tuning, real: Tuning
) -> StreamInfo:
    gain_db = {
        row: gain
        for own_rows, gains in zip(rows, rig.gains_db, strict=True)
        for row, gain in zip(own_rows, gains, strict=True)
    }
    unconnected = [channel for channel in range(geometry.channels) if channel not in gain_db]
    warnings = _tuning_warnings(rig, asked, real) + _rig_warnings(rig)
    if unconnected:
        warnings.append(
            f"no radio serves {len(unconnected)} of the {geometry.channels} channels, which carry "
            f"zeros: {channel_ranges(unconnected)}."
        )
    descriptions = [link.description for link in rig.links]
    full_scale = shared_full_scale(descriptions)
    return StreamInfo(
        channels=geometry.channels,
        tuning=real,
        devices=tuple(description.identity for description in descriptions),
        gain_db=tuple(gain_db.get(channel) for channel in range(geometry.channels)),
        device_settings=tuple(f"{d.identity}: {item}" for d in descriptions for item in d.settings),
        unconnected=tuple(unconnected),
        live=True,
        sample_bytes=8 if full_scale is None else 2 if full_scale in (127, 128) else 4,
        warnings=tuple(dict.fromkeys(warnings)),
    )

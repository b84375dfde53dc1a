"""Finds the keys of the station file that one of check's notices concerns."""

from dsp.notices import Notice
from hardware.radios.settings import radio_name
from hardware.settings import Key
from receiver.station.draft import Draft
from receiver.station.errors import key_parts
from receiver.station.tables import beam_table_numbers

_RATE, _CENTER = ("tuning", "sample_rate_hz"), ("tuning", "center_hz")
_BY_CODE: dict[str, Key] = {
    **dict.fromkeys(["samples_lost", "headroom", "sync_unsteady", "radios_disagree"], _RATE),
    **dict.fromkeys(["out_of_range", "tuning_rounded", "crosses_converter_lo"], _CENTER),
    **dict.fromkeys(["survey_doubtful", "survey_partial"], ("lens", "file")),
    "feeds_too_close": ("array", "feeds"),
    "drifting": ("calibration", "interval_s"),
    "no_source": ("source",),
}
_BY_TOPIC: dict[str, Key] = {
    "geometry": ("array",),
    "tuning": ("tuning",),
    "calibration": ("calibration", "file"),
}
_IN_A_RADIO = {
    **dict.fromkeys(["clipping", "no_signal", "gain_rounded"], "gain_db"),
    **dict.fromkeys(["radio_unreachable", "driver_missing", "several_radios"], "args"),
    **dict.fromkeys(["no_such_channel", "stream_refused"], "channels"),
    **dict.fromkeys(["same_samples", "shared_noise"], "antenna"),
    **dict.fromkeys(["incoherent", "reference_unlocked"], "clock_source"),
    **dict.fromkeys(["no_pulse", "pulse_not_shared"], "time_source"),
    "wrong_board": "device",
}
_IN_A_BEAM = {
    **dict.fromkeys(["cosine_sidelobes", "cosine_with_tilts"], "method"),
    **dict.fromkeys(["design_sidelobes", "design_width"], "hpbw_deg"),
    **dict.fromkeys(["nulls_unused", "null_limited"], "nulls_deg"),
    **dict.fromkeys(["steered_off_feeds", "beyond_survey_azimuths"], "steer_deg"),
    "lenses_unused": "main_lobe",
    "design_snr_loss": "max_snr_loss_db",
    "band_too_wide_to_null": "bandwidth_hz",
}


def places(notice: Notice, draft: Draft, topic: str = "") -> list[Key]:
    """A notice about channels concerns each radio that serves one. It may concern no key at all."""
    station, key = draft.station, notice.key or ""
    beams = zip(station.beam, beam_table_numbers(draft.data), strict=False) if station else ()
    for beam, number in beams:
        if beam.name == key and topic in ("geometry", "target"):
            return [("beam", number, *filter(None, [_IN_A_BEAM.get(notice.code)]))]
    if (parts := key_parts(key)) and parts[0] in ("version", *(t.key[0] for t in draft.tables[1:])):
        return [parts]
    if not topic and parts and draft.get(parts) is not None:  # a key that no station has
        return [parts]
    if notice.code in _BY_CODE:
        return [_BY_CODE[notice.code]]
    if station is not None and station.radios:
        served = zip(station.radios, draft.wiring[1], strict=False)
        inner = tuple(filter(None, [_IN_A_RADIO.get(notice.code)]))
        if notice.code in ("noise_not_seen", "no_noise_switch"):
            switches = [n for n, radio in enumerate(station.radios) if radio.noise_switch]
            return [("source", number, "noise_switch") for number in switches or [0]]
        found: list[Key] = [
            ("source", number, *inner)
            for number, (radio, channels) in enumerate(served)
            if key == radio_name(number, radio) or not set(channels).isdisjoint(notice.channels)
        ]
        if found:
            return found
    return [_BY_TOPIC[topic]] if topic in _BY_TOPIC else []

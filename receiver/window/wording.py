"""Words the ‹keys› of a notice as the names of the window's controls."""

import re

from dsp.notices import Notice, log_line, worded

# For each key: its control, the control's unit, and that unit in those of the key.
_CONTROLS = {
    "steer_deg": ("Steer", "°", 1),
    "tilt_deg": ("Tilt", "°", 1),
    "hpbw_deg": ("Width", "°", 1),
    "max_snr_loss_db": ("SNR loss", " dB", 1),
    "frequency_hz": ("Frequency", " MHz", 1e6),
    "bandwidth_hz": ("Bandwidth", " kHz", 1e3),
    "center_hz": ("Centre", " MHz", 1e6),
    "near_m": ("Distance", " m", 1),
    "wait": ("Do not wait", "", 1),
    "beacon": ("Target", "", 1),
    "switch_hz": ("Switch by", " kHz", 1e3),
    "switch_s": ("Switch every", " s", 1),
    "ways": ("Splitter's ports", "", 1),
    "only": ("Only channels", "", 1),
    "start_utc": ("Start", "", 1),
    "folder": ("Run", "", 1),
    "range_km_s": ("Velocities", " km/s", 1),
    "channel_km_s": ("Channel", " km/s", 1),
    "sun_kpc": ("Sun's distance", " kpc", 1),
    "sun_km_s": ("Sun's speed", " km/s", 1),
    "off": ("Off run", "", 1),
    "hot": ("Hot run", "", 1),
    "cold": ("Cold run", "", 1),
    "hot_k": ("Hot load", " K", 1),
    "cold_k": ("Cold load", " K", 1),
    "baseline_order": ("Baseline", "", 1),
    "line_km_s": ("Line range", " km/s", 1),
}
_SETTING = re.compile(r"‹(\w+)› = (-?[\d.]+(?:e[+-]?\d+)?(?<!\.))")


def control_name(key: str) -> str:
    """Unless it is listed, a control is named as its key without the unit: Sample rate."""
    if key in _CONTROLS:
        return _CONTROLS[key][0]
    return re.sub(r"_(hz|s|deg|db|m|k|mb)$", "", key).replace("_", " ").capitalize()


def in_controls(text: str) -> str:
    """The text with each ‹key› as its control, and each ‹key› = number in that control's unit."""

    def setting(match: re.Match[str]) -> str:
        if match[1] not in _CONTROLS:
            return match[0]
        _, unit, scale = _CONTROLS[match[1]]
        return f"‹{match[1]}› = {float(match[2]) / scale:.10g}{unit}"

    return worded(_SETTING.sub(setting, text), lambda key: f"“{control_name(key)}”")


def log_text(notice: Notice) -> str:
    """The same, after the notice's level."""
    return in_controls(log_line(notice, "‹{}›".format))

"""Why a channel fails, each with its remedy. The texts follow "channel N: " in a message."""

from dsp.notices import Notice, error

NOT_CONNECTED = error("not_connected", "not connected.")
SILENT = error(
    "channel_silent", "no signal, as its samples do not change. Check its radio and its cable."
)
NOT_FINITE = error(
    "channel_not_finite",
    "over a tenth of its samples are not finite, or absurdly large. Check their format.",
)
CLIPPED = error("channel_clipped", "clipped. Lower its gain, or attenuate the signal.")
UNRELATED = error(
    "no_common_signal",
    "no signal in common with the others. Check that the noise source or the beacon is on and "
    "reaches it; if it is weak, take more samples.",
)
ALONE = error("no_partner", "no usable channel is left to compare it with.")
TONE = error(
    "only_a_tone",
    "only a tone or a very narrow band, which cannot give a delay. Use wideband noise.",
)
REPEATS = error(
    "delay_ambiguous",
    "several delays fit, as the signal repeats or samples were lost. Use noise, or limit the "
    "search to half a period with ‹max_delay_samples›.",
)
OFF_FREQUENCY = error(
    "off_frequency",
    "it has the signal at another frequency, so its phase drifts. Check that all radios share one "
    "clock and one oscillator, and that no tuner dithers.",
)
INVERTED = error(
    "spectrum_inverted",
    "it has the signal with its spectrum inverted. Check whether its I and Q are swapped.",
)
BRIEF = error(
    "signal_brief",
    "all it shares with the others is a few samples, which may be chance. Use steady noise.",
)
APART = error(
    "little_overlap", "too few samples overlap once the offsets are taken out. Take more samples."
)
UNCERTAIN = error(
    "signal_weak", "the signal is too weak or too narrow. Raise it, widen it or take more samples."
)
DRIFTS = error(
    "phase_drifts", "its phase drifts. Check that all radios share one clock and one oscillator."
)
FADES = error(
    "level_changed",
    "its level or its offset changed midway. Turn off automatic gain, and check for losses.",
)
SEARCH_FURTHER = "raise ‹max_delay_samples›, which a station file has under [calibration]"


def beyond_limit(delay_samples: float, limit: int) -> Notice:
    text = f"its delay of {delay_samples:,.0f} samples is beyond the limit of {limit:,}"
    return error("delay_beyond_limit", f"{text}; {SEARCH_FURTHER}.")

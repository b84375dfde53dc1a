"""Why a channel fails, each with its remedy. These follow "channel N: " in a message."""

NOT_CONNECTED = "not connected."
SILENT = "no signal, as its samples do not change. Check its radio and its cable."
NOT_FINITE = "over a tenth of its samples are not finite, or absurdly large. Check their format."
CLIPPED = "clipped. Lower its gain, or attenuate the signal."
UNRELATED = (
    "no signal in common with the others. Check that the noise source or the beacon is on and "
    "reaches it; if it is weak, take more samples."
)
ALONE = "no usable channel is left to compare it with."
TONE = "only a tone or a very narrow band, which cannot give a delay. Use wideband noise."
REPEATS = (
    "several delays fit, as the signal repeats or samples were lost. Use noise, or limit the "
    "search to half a period with --max-delay."
)
OFF_FREQUENCY = (
    "it has the signal at another frequency, so its phase drifts. Check that all radios share one "
    "clock and one oscillator, and that no tuner dithers."
)
INVERTED = "it has the signal with its spectrum inverted. Check whether its I and Q are swapped."
BRIEF = "all it shares with the others is a few samples, which may be chance. Use steady noise."
APART = "too few samples overlap once the offsets are taken out. Take more samples."
UNCERTAIN = "the signal is too weak or too narrow. Raise it, widen it or take more samples."
DRIFTS = "its phase drifts. Check that all radios share one clock and one oscillator."
FADES = "its level or its offset changed midway. Turn off automatic gain, and check for losses."


def beyond_limit(delay_samples: float, limit: int) -> str:
    return (
        f"its delay of {delay_samples:,.0f} samples is beyond the limit of {limit:,}. Raise "
        "--max-delay, or `max_delay_samples` under [calibration]."
    )

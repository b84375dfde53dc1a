"""The IIO boards that can be used, and where pyadi-iio keeps each one's controls."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Board:
    """Names of attributes of a pyadi-iio class."""

    chips: tuple[str, ...]
    """The transceivers, each with two inputs at most. Empty where converters sample directly."""
    oscillators: tuple[str, ...] = ()
    """One for each chip. Without them the board is tuned by its NCOs."""
    gains: tuple[str, ...] = ()
    """What follows `rx_hardwaregain` and `gain_control_mode`, for each channel."""
    bandwidths: tuple[str, ...] = ()
    rate: str = "rx_sample_rate"
    attenuator: str | None = None
    """One gain control for the whole board."""
    stream_widths: tuple[int, ...] = ()
    """The numbers of channels that its kernel driver streams, if not any."""
    tx_muted_db: float | None = None
    """The lowest gain of its chips' transmitters."""
    chip_phases_repeat: bool = False
    """The two inputs of one chip take the same relative phase at every start."""
    more_channels: str = ""
    """How the same hardware can be made to offer more channels."""


_PLUTO_2R2T = (
    "A Pluto rev C has two after `fw_setenv compatible ad9361`, `fw_setenv mode 2r2t` and a "
    'reboot, and then needs device = "ad9361".'
)


def _ad936x(channels: int) -> Board:
    return Board(
        chips=("_ctrl",),
        oscillators=("rx_lo",),
        gains=("_chan0", "_chan1")[:channels],
        bandwidths=("rx_rf_bandwidth",),
        rate="sample_rate",
        tx_muted_db=-89.75,
        chip_phases_repeat=True,
        more_channels=_PLUTO_2R2T,
    )


def _adrv9009(chips: int) -> Board:
    letters = ("", "_b", "_c", "_d")[:chips]
    suffixes = [letter and f"_chip{letter}" for letter in letters]
    return Board(
        chips=tuple(f"_ctrl{letter}" for letter in letters),
        oscillators=tuple(f"trx_lo{suffix}" for suffix in suffixes),
        gains=tuple(f"_chan{n}{suffix}" for suffix in suffixes for n in (0, 1)),
        # Its transmitter shares the receiver's oscillator, so what leaks lies in the band.
        tx_muted_db=-41.95,
    )


BOARDS = {
    "Pluto": _ad936x(1),
    "ad9364": _ad936x(1),
    "ad9363": _ad936x(2),
    "ad9361": _ad936x(2),
    "FMComms5": Board(
        chips=("_ctrl", "_ctrl_b"),
        oscillators=("rx_lo", "rx_lo_chip_b"),
        gains=("_chan0", "_chan1", "_chip_b_chan0", "_chip_b_chan1"),
        bandwidths=("rx_rf_bandwidth", "rx_rf_bandwidth_chip_b"),
        rate="sample_rate",
        # Linux, ad9361_conv.c: ad9361_2x2_available_scan_masks.
        stream_widths=(1, 2, 4),
        tx_muted_db=-89.75,
        chip_phases_repeat=True,
    ),
    "adrv9009": _adrv9009(1),
    "adrv9009_zu11eg": _adrv9009(2),
    "adrv9009_zu11eg_fmcomms8": _adrv9009(4),
    "ad9081": Board(chips=()),
    "QuadMxFE": Board(chips=(), attenuator="rx_dsa_gain"),
}

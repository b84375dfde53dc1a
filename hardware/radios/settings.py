"""The `[[source]]` tables of radios, and the map from their channels to the station's."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dsp.errors import InputError
from dsp.geometry import Geometry
from hardware.radios.boards import BOARDS
from hardware.radios.drivers import find_driver
from hardware.radios.radio import parse_args
from hardware.settings import KeyedError, Settings

MAX_RADIOS = 512
MAX_RADIO_CHANNELS = 4096

_LENS_NAMES = ("A1", "A2", "A3")
_ADDRESS_KEYS = ("serial", "addr", "addr0", "resource", "name", "uri", "hostname", "remote")
_WORKER = re.compile(r"\w[\w-]{0,63}")
_URI = re.compile(r"ip:(\[[^\]\s]+\]|[^\s:\[\]]+)(:\d{1,5})?|usb:\d+(\.\d+){1,2}|local:|serial:\S+")


def _upper(value: Any) -> Any:
    return value.strip().upper() if isinstance(value, str) else value


Number = Annotated[int, Field(ge=0, lt=MAX_RADIO_CHANNELS)]
Gain = Annotated[float, Field(ge=-200, le=200)]
Text = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]
LensName = Annotated[Literal["A1", "A2", "A3"], BeforeValidator(_upper)]
Value = Text | bool | int | float


class _Switch(Settings):
    settle_s: float = Field(default=0.05, ge=0, le=60)
    """How long the noise source needs to become steady, or to decay."""
    on: Value
    off: Value

    @model_validator(mode="after")
    def _two_states(self) -> Self:
        if self.on == self.off or str(self.on) == str(self.off):
            raise ValueError("on and off are the same. Give the value for each state")
        return self


class SoapySwitch(_Switch):
    """A noise source behind a device setting or a GPIO pin."""

    setting: Text | None = None
    gpio_bank: Text | None = None
    gpio_pin: int | None = Field(default=None, ge=0, le=31)
    on: Value = True
    off: Value = False

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        pin = (self.gpio_bank is not None, self.gpio_pin is not None)
        if pin != (self.setting is None,) * 2:
            raise ValueError("give either setting, or gpio_bank with gpio_pin")
        if self.setting is None and {self.on, self.off} != {0, 1}:
            raise ValueError("a pin takes on = 1 with off = 0, or on = 0 with off = 1")
        return self


class IioSwitch(_Switch):
    """A noise source behind an attribute of an IIO device, or of one of its channels."""

    device: Text
    channel: Text | None = None
    attribute: Text = "raw"
    on: Text | int = 1
    off: Text | int = 0


class _RadioSettings(Settings):
    channels: tuple[Number, ...] = Field(default=(0,), min_length=1)
    """The radio's own channels to use, counted from 0."""
    lens: LensName | tuple[LensName, ...] | None = None
    """A1, A2 or A3, for all channels or for each. Without it the radios fill the feeds in order."""
    feeds: tuple[Number, ...] | None = None
    """For each channel, the feed of that lens, counted from 0 in ascending azimuth."""
    gain_db: Gain | tuple[Gain, ...] | None = None
    """For all channels, or for each."""
    bandwidth_hz: float | None = Field(default=None, gt=0, le=1e11)
    dc_correction: bool = True
    """By the radio where it can, and otherwise by the receiver."""
    iq_correction: bool = False
    """Off by default: it turns each channel's phase as it adapts."""
    timeout_s: float = Field(default=2.0, ge=0.2, le=600)
    """A radio that sends nothing for this long is opened again."""
    phases_repeat: bool | None = None
    """Whether a calibration from an earlier start holds. By default, as far as that is known."""
    worker: str | None = None
    """The Dask worker that opens this radio. Without it, this computer does."""

    @field_validator("worker", mode="before")
    @classmethod
    def _fit_for_a_file_name(cls, worker: Any) -> Any:
        # Dask numbers the workers that have no names.
        name = str(worker) if type(worker) is int else worker
        if isinstance(name, str) and not _WORKER.fullmatch(name):
            raise ValueError(
                f"{name!r:.60} cannot name a worker's files. Use up to 64 letters, digits, - and "
                "_, here and in `dask worker --name`"
            )
        return name

    @model_validator(mode="after")
    def _one_for_each_channel(self) -> Self:
        if len(set(self.channels)) < len(self.channels):
            raise ValueError("channels lists a channel twice. Give each once")
        if (self.lens is None) != (self.feeds is None):
            raise ValueError("lens and feeds go together. Give both, or neither")
        for key in ("lens", "feeds", "gain_db", "antenna"):
            value = getattr(self, key, None)
            if isinstance(value, tuple) and len(value) != len(self.channels):
                raise ValueError(
                    f"{key} lists {len(value)} and channels lists {len(self.channels)}. "
                    "Give one for each channel"
                )
        return self


class SoapySettings(_RadioSettings):
    """One SoapySDR device."""

    kind: Literal["soapy"] = "soapy"
    args: Text
    """SoapySDR's name for the radio, such as driver=uhd,serial=31A5B7C."""
    antenna: Text | tuple[Text, ...] | None = None
    clock_source: Text | None = None
    """The driver's name for the reference that all radios share, such as external."""
    time_source: Text | None = None
    """The driver's name for their shared pulse, such as external."""
    timestamps: bool = True
    sample_format: Literal["native", "CF32"] = "native"
    stream_args: str = Field(default="", max_length=1000)
    settings: dict[Text, Value] = Field(default_factory=dict)
    """The driver's own settings, such as dithering = false."""
    noise_switch: SoapySwitch | None = None
    bias_tee_pins: tuple[Annotated[int, Field(ge=1, le=7)], ...] = ()
    """GPIO pins of an RTL-SDR that are high for as long as it is open."""

    @field_validator("args")
    @classmethod
    def _names_one_radio(cls, args: str) -> str:
        keys = parse_args(args)
        driver = keys.get("driver")
        if not driver:
            raise ValueError(
                "no driver is named, so every driver would search for a radio. "
                'Write it as "driver=uhd,serial=31A5B7C"'
            )
        if find_driver(driver).search_remedy and not any(keys.get(key) for key in _ADDRESS_KEYS):
            raise ValueError(
                f"the {driver} driver would search the network and take the first radio. "
                "Add the radio's serial= or its address"
            )
        return args

    @model_validator(mode="after")
    def _sources_reach_every_board(self) -> Self:
        if "addr1" in parse_args(self.args) and (self.clock_source or self.time_source):
            raise ValueError(
                "clock_source and time_source would reach the first motherboard only. "
                "Give each motherboard a [[source]] of its own"
            )
        return self

    @model_validator(mode="after")
    def _pins_are_a_dongle_s(self) -> Self:
        keys = parse_args(self.args)
        if self.bias_tee_pins and not (keys["driver"] == "rtlsdr" and keys.get("serial")):
            raise KeyedError(
                ("bias_tee_pins",),
                'this needs args such as "driver=rtlsdr,serial=1000". Other radios switch their '
                "bias tees in settings",
            )
        return self

    @property
    def address(self) -> str:
        return self.args


class IioSettings(_RadioSettings):
    """One board, through its pyadi-iio class."""

    kind: Literal["iio"] = "iio"
    device: str
    uri: Text
    mute_transmitter: bool = True
    """ADI's boards boot with test tones on their transmitters."""
    noise_switch: IioSwitch | None = None

    @field_validator("device")
    @classmethod
    def _known_board(cls, device: str) -> str:
        for name in BOARDS:
            if name.lower() == device.strip().lower():
                return name
        if device.lower().endswith("_multi"):
            raise ValueError(
                f"{device} takes snapshots, not a continuous stream. "
                "Give each board a [[source]] of its own"
            )
        raise ValueError(f"{device!r} is not a known board. Use one of {', '.join(BOARDS)}")

    @field_validator("uri")
    @classmethod
    def _full_uri(cls, uri: str) -> str:
        if not _URI.fullmatch(uri.strip()):
            raise ValueError(
                f"{uri!r} is not a full address, so libiio would search for a board. "
                'Write it as "ip:192.168.2.1", "usb:1.5.5" or "local:"'
            )
        return uri.strip()

    @model_validator(mode="after")
    def _fits_the_board(self) -> Self:
        board = BOARDS[self.device]
        if board.gains and max(self.channels) >= len(board.gains):
            raise ValueError(
                f"channels names {max(self.channels)}, but {self.device} ends at channel "
                f"{len(board.gains) - 1}. They count from 0. {board.more_channels}".rstrip(". ")
            )
        if self.bandwidth_hz is not None and not board.bandwidths:
            raise ValueError(f"the bandwidth of {self.device} is fixed. Remove bandwidth_hz")
        if self.gain_db is not None and not (board.gains or board.attenuator):
            raise ValueError(f"{self.device} has no gain control. Remove gain_db")
        if board.attenuator and isinstance(self.gain_db, tuple):
            raise ValueError(f"{self.device} has one gain for all channels. Give one gain_db")
        return self

    @property
    def address(self) -> str:
        return f"{self.device} at {self.uri}"


RadioSettings = SoapySettings | IioSettings


def radio_name(index: int, source: RadioSettings) -> str:
    """How messages name the source at this index of the station file."""
    return f"source {index + 1} ({source.address})" + f" on {source.worker}" * bool(source.worker)


def same_radio(one: RadioSettings, other: RadioSettings) -> bool:
    if one.worker != other.worker:  # cheap radios all have one serial number, or one address
        return False
    if isinstance(one, SoapySettings) and isinstance(other, SoapySettings):
        a, b = parse_args(one.args), parse_args(other.args)
        same_serial = "serial" in a and all(a[key] == b.get(key) for key in ("driver", "serial"))
        return same_serial or a.items() <= b.items() or b.items() <= a.items()
    return isinstance(one, IioSettings) and isinstance(other, IioSettings) and one.uri == other.uri


def _mapped(index: int, source: RadioSettings, geometry: Geometry) -> tuple[int, ...]:
    name, key = radio_name(index, source), f"source[{index + 1}].feeds"
    if source.lens is None or source.feeds is None:
        raise InputError(
            f"{name} has no lens and feeds, but another source has. Give them in every source.",
            code="map_incomplete",
            key=key,
        )
    if max(source.feeds) >= geometry.feeds:
        raise InputError(
            f"{name}: feeds names {max(source.feeds)}, but a lens has feeds 0 to "
            f"{geometry.feeds - 1}. They count from 0, in ascending azimuth.",
            key=key,
        )
    lenses = source.lens if isinstance(source.lens, tuple) else (source.lens,) * len(source.feeds)
    return tuple(
        _LENS_NAMES.index(lens) * geometry.feeds + feed
        for lens, feed in zip(lenses, source.feeds, strict=True)
    )


def channel_map(
    sources: Sequence[RadioSettings], geometry: Geometry
) -> tuple[tuple[int, ...], ...]:
    """For each source, the station channel that each of its `channels` serves."""
    if not 1 <= len(sources) <= MAX_RADIOS:
        raise InputError(f"there are {len(sources)} radios. Give 1 to {MAX_RADIOS}.")
    names = [radio_name(index, source) for index, source in enumerate(sources)]
    for one, other in combinations(range(len(sources)), 2):
        if same_radio(sources[one], sources[other]):
            raise InputError(
                f"{names[one]} and {names[other]} may be the same radio. Give each its own "
                "serial or address, and list all channels of one radio in one source.",
                code="same_radio",
                key=f"source[{other + 1}]",
            )

    if all(source.feeds is None for source in sources):
        total = sum(len(source.channels) for source in sources)
        if total > geometry.channels:
            raise InputError(
                f"the sources list {total} channels, but 3 lenses of {geometry.feeds} feeds have "
                f"{geometry.channels}. List fewer channels, or raise feeds in [array].",
                key="array.feeds",
            )
        numbers = iter(range(total))
        return tuple(tuple(next(numbers) for _ in source.channels) for source in sources)

    rows = tuple(_mapped(*pair, geometry) for pair in enumerate(sources))
    served: dict[int, str] = {}
    for number, (name, channels) in enumerate(zip(names, rows, strict=True), 1):
        for channel in channels:
            if channel in served:
                raise InputError(
                    f"{geometry.channel_name(channel)} is served twice, by {served[channel]} "
                    f"and by {name}. Correct lens and feeds.",
                    code="served_twice",
                    key=f"source[{number}].feeds",
                    channels=[channel],
                )
            served[channel] = name
    return rows

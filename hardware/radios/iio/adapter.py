"""The pyadi-iio adapter, for the boards in `boards.BOARDS`.

pyadi-iio accepts a property that a class lacks, and drops a gain unless the mode is manual.
So everything that is set here is looked up first and read back afterwards.
"""

import socket
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dsp.arrays import Samples
from dsp.errors import InputError, RunError
from dsp.notices import Notice, warning
from hardware.radios.boards import BOARDS, Board
from hardware.radios.radio import Description, Radio, Read, StreamError, as_text

if TYPE_CHECKING:
    from hardware.radios.settings import IioSettings

# Of ADI's FPGA designs. Writing the bit back clears it.
_STATUS_REGISTER, _OVERFLOW_BIT = 0x80000088, 4
# Small buffers lose samples between one refill and the next.
_BUFFER_S, _BUFFER_LIMIT_BYTES = 0.05, 8 << 20
_KERNEL_BUFFERS = 8
# The attributes that tell a test tone from the output of a clock chip, which has no scale.
_TONE_ATTRIBUTES = {"raw", "scale", "frequency", "phase"}
_TRACKING = {
    "quadrature_tracking_en": "iq_correction",
    "rf_dc_offset_tracking_en": "dc_correction",
    "bb_dc_offset_tracking_en": "dc_correction",
}
_UNSYNCHRONISED = warning(
    "chips_unsynchronised",
    "its two chips are not synchronised, so they sample at different instants. "
    "Calibrate at every start, or install libad9361 with its Python module.",
)
_LOSSES_UNSEEN = warning(
    "losses_unseen",
    "its overflow register cannot be read, so it is unknown whether samples are lost. "
    "Run iiod as root, with debugfs mounted.",
)


def load_driver() -> tuple[Any, str]:
    """The `adi` package, and the versions in use."""
    try:
        import adi
        import iio
    except (ImportError, OSError, AttributeError) as error:
        raise RunError(
            f"pyadi-iio cannot be loaded: {error}. It needs libiio 0.x (on Debian: apt install "
            "libiio0) and pip install pyadi-iio 'pylibiio<1'.",
            code="driver_missing",
        ) from None
    if iio.version[0] != 0:
        raise RunError("libiio 1.x streams in another way. Install libiio 0.x and 'pylibiio<1'.")
    return adi, f"pyadi-iio {adi.__version__}, libiio {iio.version[0]}.{iio.version[1]}"


def _resolve(uri: str) -> None:
    """libiio answers a host name that it cannot resolve by searching the network."""
    if uri.startswith("ip:"):
        host = uri[4:].partition("]")[0] if uri[3] == "[" else uri[3:].partition(":")[0]
        try:
            socket.getaddrinfo(host, None)
        except (OSError, UnicodeError):
            raise RunError(f"the host {host!r} is unknown. Give its IP address in uri.") from None


def _flat(value: Any) -> list[Any]:
    """Boards of several converters answer with a dict that holds each one's value or list."""
    if isinstance(value, dict):
        value = list(value.values())
    return [leaf for item in value for leaf in _flat(item)] if isinstance(value, list) else [value]


def _stated_rates(channels: Sequence[Any]) -> tuple[float, ...]:
    name = "sampling_frequency"
    return tuple(float(c.attrs[name].value) for c in channels if c and name in c.attrs)


class _Stream:
    """Enables channels on the pyadi-iio object `sdr`, and reads them."""

    def __init__(self, sdr: Any, board: Board, channels: Sequence[int], rate_hz: float) -> None:
        if not sdr._complex_data:
            raise InputError("its FPGA image delivers real samples. Load one that delivers IQ.")
        scan = [sdr._rxadc.find_channel(name) for name in sdr.rx_channel_names]
        count = sum(map(bool, scan)) // 2
        if not all(scan) or max(channels) >= count:
            raise InputError(
                f"the board has {count} channels, counted from 0. Check channels and device. "
                f"{board.more_channels}".strip(),
                code="no_such_channel",
            )
        # Where the kernel cannot stream just these channels, others are enabled and dropped.
        widths = (width for width in board.stream_widths if width >= len(channels))
        self._width = next(widths, len(channels))
        enabled = list(dict.fromkeys([*channels, *range(count)]))[: self._width]

        # A buffer holds the enabled channels in the order of their scan indices.
        pairs = [scan[2 * channel : 2 * channel + 2] for channel in enabled]
        order = sorted(i.index for i, _ in pairs)
        self._columns = [order.index(i.index) for i, _ in pairs[: len(channels)]]
        formats = [part.data_format for pair in pairs for part in pair]
        kinds = {(f.length, f.is_signed, f.is_be, f.bits, f.shift) for f in formats}
        length, signed, big_endian, self.bits, self._shift = kinds.pop()
        apart = any(q.index != i.index + 1 for i, q in pairs)
        if kinds or apart or (length, signed, big_endian) != (16, True, False):
            raise InputError(
                "its samples are not pairs of signed little-endian 16-bit words. "
                "Load one of ADI's reference FPGA images."
            )

        sdr.rx_enabled_channels = enabled
        samples = min(rate_hz * _BUFFER_S, _BUFFER_LIMIT_BYTES / (4 * self._width))
        sdr.rx_buffer_size = 1024 * max(round(samples / 1024), 1)
        sdr._rxadc.set_kernel_buffers_count(_KERNEL_BUFFERS)
        self.buffer_s: float = sdr.rx_buffer_size / max(rate_hz, 1.0)
        self._sdr = sdr
        self._unread: Samples = np.empty((0, 0), np.uint32)
        try:
            self._overflowed()
            self.reports_overflow = True
        except OSError:
            self.reports_overflow = False

    def start(self) -> None:
        self._sdr._rx_init_channels()
        if self._sdr._rxbuf.step != 4 * self._width:
            cause = "it sends other channels than were asked for. List all of them"
            raise StreamError("stream_error", cause)
        # A flag at the first refill is from before the start, unless the queue had time to fill.
        self._stale_until_s = time.monotonic() + (_KERNEL_BUFFERS - 1) * self.buffer_s

    def _overflowed(self) -> bool:
        """Read the overflow flag, and clear it."""
        flag = self._sdr._rxadc.reg_read(_STATUS_REGISTER) & _OVERFLOW_BIT
        if flag:
            self._sdr._rxadc.reg_write(_STATUS_REGISTER, flag)
        return bool(flag)

    def _refill(self) -> Samples:
        """One buffer as (sample, channel), each IQ pair in one 32-bit word.

        rx() would go through complex128, and silently open a new buffer after an error.
        """
        try:
            self._sdr._rxbuf.refill()
            words = np.frombuffer(self._sdr._rxbuf.read(), np.int16)
            overflow = self.reports_overflow and self._overflowed()
        except OSError as error:
            cause = f"its link dropped or stalled ({error.strerror})"
            raise StreamError("link_dropped", cause, reopen=True) from None
        stale, self._stale_until_s = time.monotonic() < self._stale_until_s, 0.0
        # The gap may lie in this buffer or in any that is queued, so all of them are discarded.
        if overflow and not stale:
            raise StreamError(
                "overflow",
                "overflow, and no timestamp tells how much was lost. "
                "If it recurs, lower the sample rate or use a faster link",
            )
        if self.bits < 16:
            words <<= 16 - self.bits - self._shift
            words >>= 16 - self.bits
        return words.view(np.uint32).reshape(-1, self._width)

    def read(self, into: Samples, offset: int, limit: int) -> Read:
        if not len(self._unread):
            self._unread = self._refill()
        part, self._unread = self._unread[:limit], self._unread[limit:]
        for row, column in zip(into.view(np.uint32), self._columns, strict=True):
            row[offset : offset + len(part), 0] = part[:, column]
        return Read(len(part))

    def stop(self) -> None:
        self._unread = self._unread[:0]
        self._sdr.rx_destroy_buffer()


class IioRadio(Radio):
    # The kernel queues buffers, so samples from before a change would follow it.
    stops_to_change = True

    def __init__(self, settings: "IioSettings", rate_hz: float) -> None:
        adi, _ = load_driver()
        _resolve(settings.uri)
        self._settings, self._board = settings, BOARDS[settings.device]
        self._choices: list[str] = []
        notices: list[Notice] = []
        self._sdr = self._connect(adi)
        self.switch_noise(False)
        rates_hz = self._set_rate(rate_hz)
        self._configure_chips()
        try:
            if settings.mute_transmitter:
                self._mute_transmitter()
        except OSError as error:
            text = (
                f"its transmitter cannot be muted ({error.strerror}), and may leak into the band."
            )
            notices.append(warning("transmitter_on", f"{text} Terminate its outputs."))
        if settings.device == "FMComms5" and adi.fmcomms5.libad9361 is None:
            notices.append(_UNSYNCHRONISED)
        self._stream = _Stream(self._sdr, self._board, settings.channels, rates_hz[0])
        self._turn_agc_off()
        if not self._stream.reports_overflow:
            notices.append(_LOSSES_UNSEEN)
        self.description = Description(
            identity=f"{settings.device} ({settings.uri})",
            serial=self._sdr.ctx.attrs.get("hw_serial") or None,
            rates_hz=rates_hz,
            dtype="int16",
            full_scale=2.0 ** (self._stream.bits - 1),
            reports_loss=self._stream.reports_overflow,
            latency_s=2 * self._stream.buffer_s,
            phases_repeat=self._board.chip_phases_repeat
            and len({channel // 2 for channel in settings.channels}) == 1
            and not settings.iq_correction,
            settings=tuple(dict.fromkeys(self._choices)),
            notices=tuple(notices),
        )

    def _wrong_board(self) -> InputError:
        text = f"the board there is no {self._settings.device}. Check device and uri."
        return InputError(text, code="wrong_board")

    def _connect(self, adi: Any) -> Any:
        try:
            sdr = getattr(adi, self._settings.device)(uri=self._settings.uri)
        except Exception as error:
            if str(error) != "No device found":
                raise self._wrong_board() from None
            raise RunError(
                "cannot be reached. Check uri, its power and its link, and that iiod runs.",
                code="radio_unreachable",
            ) from None
        # Most classes construct on any board, and would fail only when they stream.
        if not all(getattr(sdr, name) for name in ("_rxadc", *self._board.chips)):
            raise self._wrong_board()
        sdr.ctx.set_timeout(round(1000 * max(self._settings.timeout_s, 30.0)))
        return sdr

    def _set(self, name: str, value: Any, key: str) -> None:
        if getattr(getattr(type(self._sdr), name, None), "fset", None) is None:
            raise RunError(f"this pyadi-iio cannot set {name}. Install version 0.0.21.")
        try:
            setattr(self._sdr, name, value)
        except (OSError, ValueError) as error:
            if isinstance(error, ConnectionError | TimeoutError):
                raise
            raise InputError(
                f"it refuses {_flat(value)[0]} as {key}: {error}. Choose a value within its range.",
                code="setting_refused",
            ) from None

    def _chip_channels(self, each: int = 2, *, output: bool = False) -> list[Any]:
        """The first `each` control channels of every chip."""
        chips = [getattr(self._sdr, name) for name in self._board.chips]
        found = (chip.find_channel(f"voltage{n}", output) for chip in chips for n in range(each))
        return [channel for channel in found if channel]

    def _set_rate(self, rate_hz: float) -> tuple[float, ...]:
        # On the other boards the FPGA image or the profile fixes the rate.
        if self._board.rate == "sample_rate":
            self._set("sample_rate", round(rate_hz), "sample_rate_hz")
        if not self._board.chips:
            return tuple(map(float, _flat(getattr(self._sdr, self._board.rate))))
        # A chip has one rate, which is set through its first channel.
        rates_hz = _stated_rates(self._chip_channels(1))
        if not rates_hz:
            raise self._wrong_board()
        # The FPGA may decimate what the chips deliver, which only its own rounded figure shows.
        streamed = self._sdr._rxadc.find_channel(self._sdr.rx_channel_names[0])
        for streamed_hz in _stated_rates([streamed]):
            factor = round(rates_hz[0] / max(streamed_hz, 1.0))
            if factor > 1 and abs(rates_hz[0] / factor - streamed_hz) <= 1:
                return tuple(rate_hz / factor for rate_hz in rates_hz)
        return rates_hz

    def _configure_chips(self) -> None:
        settings = self._settings
        if settings.bandwidth_hz is not None:
            for name in self._board.bandwidths:
                self._set(name, round(settings.bandwidth_hz), "bandwidth_hz")
        self._choices += [f"bandwidth_hz={getattr(self._sdr, n)}" for n in self._board.bandwidths]
        for channel in self._chip_channels():
            for name in sorted(_TRACKING.keys() & channel.attrs.keys()):
                key, attribute = _TRACKING[name], channel.attrs[name]
                attribute.value = str(int(getattr(settings, key)))
                self._choices.append(f"{key}={as_text(attribute.value == '1')}")
        if hasattr(self._sdr, "mcs_chips"):
            self._sdr.mcs_chips()

    def _mute_transmitter(self) -> None:
        """Stop the tones that Linux's cf_axi_dds.c starts at boot, and attenuate the leakage."""
        synthesisers = set()
        for device in self._sdr.ctx.devices:
            for channel in device.channels:
                if channel.output and channel.attrs.keys() >= _TONE_ATTRIBUTES:
                    channel.attrs["raw"].value = "0"
                    synthesisers.add(device.name)
        # Where a tone is the calibration signal, it needs the gain that it has been given.
        switch = self._settings.noise_switch
        if self._board.tx_muted_db is not None and not (switch and switch.device in synthesisers):
            for channel in self._chip_channels(output=True):
                if "hardwaregain" in channel.attrs:
                    channel.attrs["hardwaregain"].value = str(self._board.tx_muted_db)

    def _turn_agc_off(self) -> None:
        for channel in self._settings.channels if self._board.gains else ():
            mode = f"gain_control_mode{self._board.gains[channel]}"
            self._set(mode, "manual", "its gain mode")
            if getattr(self._sdr, mode) != "manual":
                raise RunError(f"the gain of its channel {channel} stays automatic. Restart it.")

    def tune(self, frequency_hz: float) -> tuple[float, ...]:
        if not self._board.oscillators:
            return self._tune_ncos(round(frequency_hz))
        for name in self._board.oscillators:
            self._set(name, round(frequency_hz), "its frequency in Hz")
        return tuple(float(getattr(self._sdr, name)) for name in self._board.oscillators)

    def _tune_ncos(self, frequency_hz: int) -> tuple[float, ...]:
        """Sampling repeats the spectrum at every multiple of the converter's rate.

        The copy within half that rate of 0 Hz is upright in every Nyquist zone.
        """
        sdr = self._sdr
        converter_hz = int(_flat(sdr.adc_frequency)[0])
        multiple_hz = round(frequency_hz / converter_hz) * converter_hz
        zone = "even" if 2 * frequency_hz // converter_hz % 2 else "odd"
        main, fine = (len(_flat(ncos)) for ncos in self._ncos())
        self._set("rx_nyquist_zone", [zone] * main, "its Nyquist zone")
        self._set("rx_main_nco_frequencies", [frequency_hz - multiple_hz] * main, "its NCO in Hz")
        self._set("rx_channel_nco_frequencies", [0] * fine, "its NCO in Hz")
        main_hz, fine_hz = (set(_flat(ncos)) for ncos in self._ncos())
        return tuple(float(multiple_hz + a + b) for a in main_hz for b in fine_hz)

    def _ncos(self) -> tuple[Any, Any]:
        return self._sdr.rx_main_nco_frequencies, self._sdr.rx_channel_nco_frequencies

    def set_gain(self, gain_db: Sequence[float] | None) -> tuple[float | None, ...]:
        board, channels = self._board, self._settings.channels
        if board.attenuator:
            names = [board.attenuator] * len(channels)
        elif board.gains:
            names = [f"rx_hardwaregain{board.gains[channel]}" for channel in channels]
        elif gain_db is None:
            return (None,) * len(channels)
        else:
            raise InputError("it has no gain control. Change the gain before it.")
        for name, value in dict(zip(names, gain_db or (), strict=False)).items():
            self._set(name, float(value), "gain_db")
        return tuple(float(getattr(self._sdr, name)) for name in names)

    def switch_noise(self, on: bool) -> None:
        switch = self._settings.noise_switch
        if switch is None:
            return
        owner = self._sdr.ctx.find_device(switch.device)
        if owner and switch.channel is not None:
            owner = owner.find_channel(switch.channel, True) or owner.find_channel(switch.channel)
        if not owner or switch.attribute not in owner.attrs:
            place = " ".join(filter(None, (switch.device, switch.channel, switch.attribute)))
            raise InputError(
                f"it has no {place} for noise_switch. iio_info lists what it has.",
                code="not_offered",
            )
        attribute, value = owner.attrs[switch.attribute], str(switch.on if on else switch.off)
        attribute.value = value
        if (real := attribute.value.strip()) != value:
            raise RunError(
                f"its noise_switch reads {real!r} when set to {value!r}. "
                "Give on and off as the board spells them."
            )

    def start(self) -> None:
        # A buffer keeps the timeout that holds when it is opened. Calibrations in the chips
        # take long, so the controls need a longer one.
        self._sdr.ctx.set_timeout(round(1000 * self._settings.timeout_s))
        try:
            self._stream.start()
        finally:
            self._sdr.ctx.set_timeout(round(1000 * max(self._settings.timeout_s, 30.0)))

    def read(self, into: Samples, offset: int, limit: int) -> Read:
        return self._stream.read(into, offset, limit)

    def stop(self) -> None:
        self._stream.stop()

    def close(self) -> None:
        # In the other order, libiio can crash.
        self.stop()
        self._sdr.close()

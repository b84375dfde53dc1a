"""The sample stream of an IIO board: its scan mask, its buffer and its overflow flag."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsp.arrays import Samples
from dsp.errors import InputError
from hardware.radios.boards import Board
from hardware.radios.radio import Read, StreamError

# Of ADI's FPGA designs. Writing the bit back clears it.
_STATUS_REGISTER, _OVERFLOW_BIT = 0x80000088, 4
# Small buffers lose samples between one refill and the next.
_BUFFER_S, _BUFFER_LIMIT_BYTES = 0.05, 8 << 20
_KERNEL_BUFFERS = 8


class IioStream:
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

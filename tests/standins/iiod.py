"""An iiod on the loopback address, with enough of each board for libiio and pyadi-iio.

The kernel files cited are in analogdevicesinc/linux, under drivers/iio.
"""

import errno
import socket
import socketserver
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

COUNT_PERIOD = 2003
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 4
# adc/ad9361_conv.c: ad9361_available_scan_masks and ad9361_2x2_available_scan_masks. A DMA buffer
# takes only a mask that is listed (industrialio-buffer.c, iio_scan_mask_match with `strict`).
_AD9361_MASKS = (0x01, 0x02, 0x04, 0x08, 0x03, 0x0C, 0x0F)
_FMCOMMS5_MASKS = (*_AD9361_MASKS, 0x10, 0x20, 0x40, 0x80, 0x30, 0xC0, 0x33, 0xCC, 0xC3, 0x3C)
_FMCOMMS5_MASKS += (0xF0, 0xFF)
# What a tone on the transmitter adds to every input, in counts.
_LEAKAGE = 100
_DTD = (
    "<!DOCTYPE context [<!ELEMENT context ANY><!ELEMENT device ANY><!ELEMENT channel ANY>"
    "<!ELEMENT scan-element EMPTY><!ELEMENT attribute EMPTY><!ELEMENT debug-attribute EMPTY>"
    "<!ATTLIST context name CDATA #REQUIRED>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED>"
    "<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ATTLIST attribute name CDATA #REQUIRED><!ATTLIST debug-attribute name CDATA #REQUIRED>]>"
)


@dataclass
class Device:
    """`channels` maps (direction, id) to attributes, and `scan` lists those that stream."""

    attributes: dict = field(default_factory=dict)
    channels: dict = field(default_factory=dict)
    scan: list = field(default_factory=list)
    bits: int = 16
    masks: tuple = ()
    """The scan masks that it streams, if not all."""

    def xml(self, name):
        def listed(attributes):
            return "".join(f'<attribute name="{key}"/>' for key in attributes)

        text = f'<device id="{name}" name="{name}">'
        for key in dict.fromkeys([*self.channels, *self.scan]):
            text += f'<channel id="{key[1]}" type="{key[0].lower()}">'
            if key in self.scan:
                kind = f"le:S{self.bits}/16&gt;&gt;0"
                text += f'<scan-element index="{self.scan.index(key)}" format="{kind}"/>'
            text += listed(self.channels.get(key, {})) + "</channel>"
        return (
            f'{text}{listed(self.attributes)}<debug-attribute name="direct_reg_access"/></device>'
        )


def _scan(channels, *, named_iq, direction="INPUT"):
    if named_iq:
        return [(direction, f"voltage{n}_{part}") for n in range(channels) for part in "iq"]
    return [(direction, f"voltage{n}") for n in range(2 * channels)]


def _tones(channels):
    """frequency/cf_axi_dds.c, cf_axi_dds_probe: two tones on every I and Q, on at 0.25."""
    tone = {"raw": 1, "scale": "0.250000", "frequency": 40_000_000, "phase": 0}
    return Device({}, {("OUTPUT", f"altvoltage{n}"): dict(tone) for n in range(4 * channels)})


def _transceiver(inputs, rate_hz):
    controls = {
        "sampling_frequency": rate_hz,
        "rf_bandwidth": 18_000_000,
        "gain_control_mode": "slow_attack",
        "hardwaregain": "71.000000 dB",
        "quadrature_tracking_en": 1,
        "rf_dc_offset_tracking_en": 0,
    }
    channels = {("INPUT", f"voltage{n}"): dict(controls) for n in range(inputs)}
    channels |= {("OUTPUT", f"voltage{n}"): {"hardwaregain": "-10.0 dB"} for n in range(inputs)}
    channels["INPUT", "out"] = {"voltage_filter_fir_en": 0}
    channels["OUTPUT", "altvoltage0"] = {"frequency": 2_400_000_000}
    rates = "BBPLL:1024 DAC:128 T2:64 T1:32 TF:16 TXSAMP:4"
    attributes = {"filter_fir_config": "", "tx_path_rates": rates, "jesd204_fsm_ctrl": 1}
    return Device(attributes, channels)


def _converter(rate_hz):
    channels = {}
    for n, key in enumerate(_scan(4, named_iq=True)):
        channels[key] = {
            "label": f"FDDC{n // 2}->CDDC{n // 2}->ADC{n // 2}",
            "sampling_frequency": rate_hz,
            "adc_frequency": 4_000_000_000,
            "main_nco_frequency": 100_000_000,
            "channel_nco_frequency": 5_000_000,
            "nyquist_zone": "odd",
        }
    channels["OUTPUT", "voltage0_i"] = {"label": "FDUC0->CDUC0->DAC0"}
    return Device({}, channels)


def _board(name, rate_hz):
    """The devices of a board, by name."""
    devices = {"one-bit-adc-dac": Device({}, {("OUTPUT", "voltage0"): {"raw": 1, "label": "N"}})}
    if name in ("Pluto", "ad9364", "ad9363", "ad9361", "FMComms5"):
        inputs = 1 if name in ("Pluto", "ad9364") else 2
        chips = ("", "-B") if name == "FMComms5" else ("",)
        masks = _FMCOMMS5_MASKS if name == "FMComms5" else _AD9361_MASKS
        data = Device(scan=_scan(inputs * len(chips), named_iq=False), bits=12, masks=masks)
        devices |= {f"cf-ad9361-dds-core{chip or '-lpc'}": _tones(inputs) for chip in chips}
        devices |= {f"ad9361-phy{chip}": _transceiver(inputs, rate_hz) for chip in chips}
        data_name = "cf-ad9361-A" if name == "FMComms5" else "cf-ad9361-lpc"
        return devices | {data_name: data}
    if name.startswith("adrv9009"):
        chips = ("", "-b", "-c", "-d")[: 2 ** name.count("_")]
        devices |= {f"adrv9009-phy{chip}": _transceiver(2, rate_hz) for chip in chips}
        devices["axi-adrv9009-tx-hpc"] = _tones(2 * len(chips))
        return devices | {"axi-adrv9009-rx-hpc": Device(scan=_scan(2 * len(chips), named_iq=True))}

    chips = ["hpc"] if name == "ad9081" else ["0", "1", "2", "3"]
    devices |= {f"axi-ad9081-rx-{chip}": _converter(rate_hz) for chip in chips}
    devices[f"axi-ad9081-rx-{chips[-1]}"].scan = _scan(4 * len(chips), named_iq=True)
    transmit = _tones(1)
    transmit.scan = _scan(1, named_iq=True, direction="OUTPUT")
    attenuator = Device({}, {("OUTPUT", "voltage0"): {"hardwaregain": "0.000000 dB"}})
    return devices | {f"axi-ad9081-tx-{chips[-1]}": transmit, "hmc425a": attenuator}


def _is_synthesiser(device):
    return "scale" in device.channels.get(("OUTPUT", "altvoltage0"), {})


def counting(channels, index):
    """I counts, through negative values too, and Q is the channel."""
    i, q = np.broadcast_arrays(index % COUNT_PERIOD - 1000, np.array(channels)[:, None])
    return i + 1j * q


class Iiod(socketserver.ThreadingTCPServer):
    """Serves `signal(channels, index)`, complex counts (channel, sample), paced in real time.

    The index starts from 0 with every buffer that is opened. `fault` is "overflow", "stall" or
    "drop", and comes once, after `at` refills, or at the next if `at` is None. While `disconnected`
    is set, connections are refused.
    """

    daemon_threads = True

    def __init__(self, board, *, rate_hz=1_000_000, signal=counting, fault=None, at=3):
        super().__init__(("127.0.0.1", 0), _Session)
        self.devices = _board(board, rate_hz)
        self.signal, self.fault, self.at = signal, fault, at
        self.status = _OVERFLOW
        self.has_registers = True
        self.disconnected = False
        self.buffers_opened = 0
        self.closing = threading.Event()
        self.uri = f"ip:127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def verify_request(self, *_):
        return not self.disconnected

    def values(self, attribute):
        """This attribute of every channel that has it, apart from the test tones."""
        devices = (device for device in self.devices.values() if not _is_synthesiser(device))
        channels = (channel for device in devices for channel in device.channels.values())
        return [str(channel[attribute]) for channel in channels if attribute in channel]

    @property
    def transmits(self):
        synthesisers = filter(_is_synthesiser, self.devices.values())
        return any(int(each.channels["OUTPUT", "altvoltage0"]["raw"]) for each in synthesisers)

    @property
    def rate_hz(self):
        return int(self.values("sampling_frequency")[0])


class _Session(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self.register = 0
        with suppress(OSError):
            for line in self.rfile:
                command, *words = line.decode().split() or ["nothing"]
                if command == "EXIT":
                    return
                if command in ("TIMEOUT", "SET", "CLOSE"):
                    self.reply(0)
                elif command != "nothing":
                    getattr(self, f"do_{command}", lambda *_: self.reply(-errno.EINVAL))(*words)

    def reply(self, number):
        self.wfile.write(b"%d\n" % number)

    def reply_text(self, text):
        self.wfile.write(b"%d\n%s\n" % (len(text), text.encode()))

    def do_VERSION(self):
        self.wfile.write(b"0.24.standin\n")

    def do_PRINT(self):
        devices = "".join(device.xml(name) for name, device in self.server.devices.items())
        self.reply_text(f'<?xml version="1.0"?>{_DTD}<context name="network">{devices}</context>')

    def attributes(self, name, place):
        device = self.server.devices[name]
        return device.channels[tuple(place)] if place else device.attributes

    def do_READ(self, name, *address):
        *place, key = address
        if place != ["DEBUG"]:
            self.reply_text(str(self.attributes(name, place)[key]))
        else:
            self.reply_text(hex(self.server.status * (self.register == _STATUS_REGISTER)))

    def do_WRITE(self, name, *address):
        *place, key, length = address
        value = self.rfile.read(int(length)).rstrip(b"\0").decode()
        if place == ["DEBUG"]:
            self.register, *written = (int(word, 0) for word in value.split())
            if written and self.register == _STATUS_REGISTER:
                self.server.status &= ~written[0]
            self.reply(int(length) if self.server.has_registers else -errno.EACCES)
            return
        limits = {
            "frequency": 6e9,
            "hardwaregain": 89.75 if "OUTPUT" in place else 71,
            "main_nco_frequency": 2e9,
        }
        if key in limits and abs(float(value)) > limits[key]:
            self.reply(-errno.EINVAL)
            return
        if key == "frequency":
            value = int(value) // 2 * 2
        self.attributes(name, place)[key] = value
        # cf_axi_dds_write_raw: one flag enables all tones of a core.
        if key in ("sampling_frequency", "raw"):
            for channel in self.server.devices[name].channels.values():
                channel.update({key: value} if key in channel else {})
        self.reply(int(length))

    def do_OPEN(self, name, samples, mask):
        if (masks := self.server.devices[name].masks) and int(mask, 16) not in masks:
            self.reply(-errno.EINVAL)
            return
        self.mask, self.bits = mask, self.server.devices[name].bits
        self.channels = [n for n in range(2 * len(mask)) if int(mask, 16) >> 2 * n & 1]
        self.index, self.refills, self.began = 0, 0, time.monotonic()
        self.server.buffers_opened += 1
        self.reply(0)

    def do_READBUF(self, name, size):
        server, count = self.server, int(size) // (4 * len(self.channels))
        fault = server.fault if server.at in (None, self.refills) else None
        if fault is not None:
            server.fault = None
        if fault == "overflow":
            self.index += 777
            server.status |= _OVERFLOW
        elif fault == "stall":
            server.closing.wait()
        elif fault == "drop":
            server.disconnected = True
            self.connection.shutdown(socket.SHUT_RDWR)
        iq = server.signal(self.channels, np.arange(self.index, self.index + count))
        iq = np.ascontiguousarray(iq.T, np.complex64) + _LEAKAGE * server.transmits
        # The unused top bits are not the sign's: a reader has to go by the format.
        words = np.rint(iq.view(np.float32)).astype("<i2").view("<u2") & 2**self.bits - 1
        self.index += count
        self.refills += 1
        server.closing.wait(self.began + self.index / server.rate_hz - time.monotonic())
        self.wfile.write(f"{size}\n{self.mask}\n".encode() + words.tobytes())

"""What is particular to each SoapySDR driver. A driver without an entry gets the defaults.

Each comment names the upstream file that a fact comes from. docs/radios.md says how to add one.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

GainElements = Mapping[str, float]
"""What a driver reads back for each stage of a channel's gain, by its name."""

# librtlsdr, librtlsdr.c: r82xx_gains, in tenths of a dB.
_R82XX_STEPS = (
    *(0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254),
    *(280, 297, 328, 338, 364, 372, 386, 402, 421, 434, 439, 445, 480, 496),
)


@dataclass(frozen=True)
class Driver:
    """The defaults assume nothing that would let a wrong phase pass unflagged."""

    name: str
    """The value of `driver=` in `args`."""
    model: str = ""
    """A regular expression. The entry is for radios whose hardware key or info matches it."""
    package: str | None = None
    """What follows `soapysdr0.8-module-` in the name of Debian's package."""
    newer_build: str = ""
    """How to get a build that has the settings, reference input and stream argument named here."""
    open_advice: str = ""
    """What else to check when a radio cannot be opened."""
    refusal: str = ""
    """Why the driver cannot serve an array at all, with the remedy."""

    search_remedy: str = ""
    """If the driver searches the network for its radios, how to keep it from that."""
    direct_keys: tuple[str, ...] = ()
    """Keys of `args` with which it goes straight to one radio."""
    usb_args: str = ""
    """With these it looks on USB alone, which is tried before it is allowed to search."""
    serial_key: str = "serial"
    """Where its hardware info holds the serial number."""

    reference_input: str | None = None
    """The clock source that selects an external reference."""
    coherent_settings: Mapping[str, str] = field(default_factory=dict)
    """Settings without which it drifts against other radios. They are the defaults."""
    unreadable_settings: tuple[str, ...] = ()
    """Settings that do not read back as they were written."""
    iq_tracking_stays_on: bool = False
    shared_connectors: bool = False
    """Two channels of a daughterboard that select the same antenna get the same signal."""
    gpio_mode_suffix: str | None = None
    """A pin follows what is written only once its bit is cleared in the bank with this suffix."""
    gpio_aliases: Mapping[str, str] = field(default_factory=dict)

    environment: Mapping[str, str] = field(default_factory=dict)
    """Options that its library takes from variables. The user's own follow them, after a colon."""
    unlisted_rates: bool = False
    """It runs at the sample rate that it reads back, even at one that it does not list."""
    real_gain_db: Callable[[GainElements], float] | None = None
    """The gain that the hardware takes, where the driver reads back the one that was asked for."""
    gain_reduction: str | None = None
    """If it has this gain element, a higher overall "gain" means less amplification."""

    stream_args: str = ""
    """Defaults for the station's `stream_args`."""
    stream_advice: str = "Check channels, sample_format and stream_args."
    timestamps: bool = True
    """Its timestamps come from the hardware, so they show a loss."""
    timestamps_arg: tuple[str, str] | None = None
    """The stream argument and value without which several channels have no timestamps."""
    clock_runs_idle: bool = True
    """Its clock runs while it does not stream, so a start can be timed."""
    slow_first_activation: bool = False
    """It calibrates itself when a new stream is first activated."""

    phases_repeat: bool = False
    """Its channels take the same relative phases at every start."""
    gap_keeps_phases: bool = False
    """Its channels keep their relative phases and delays through an overflow."""


def _r82xx_gain_db(elements: GainElements) -> float:
    # SoapyRTLSDR, Settings.cpp, drops the decimals, and tuner_r82xx.c takes the next step up.
    asked = 10 * int(elements["TUNER"])
    return next((step for step in _R82XX_STEPS if step >= asked), _R82XX_STEPS[-1]) / 10


def _hackrf_gain_db(elements: GainElements) -> float:
    # libhackrf, hackrf.c: the LNA takes steps of 8 dB and the VGA steps of 2 dB, rounding down.
    return elements["LNA"] // 8 * 8 + elements["VGA"] // 2 * 2 + elements["AMP"]


_UHD = Driver(
    "uhd",
    unlisted_rates=True,
    package="uhd",
    open_advice="uhd_images_downloader fetches the FPGA images that it needs.",
    # uhd, x300_impl.cpp: without addr or resource, discovery broadcasts on every interface.
    search_remedy="Give its addr= in args.",
    direct_keys=("addr", "addr0", "resource"),
    usb_args="type=b200",
    serial_key="mboard_serial",
    reference_input="external",
    # uhd, gpio_atr_3000.cpp: the pins start under the control of the ATR state machine, and
    # set_gpio_out ignores those that still are.
    gpio_mode_suffix=":CTRL",
    # uhd, multi_usrp_rfnoc.cpp: RFNoC devices list each bank once for every radio slot.
    gpio_aliases={"FP0": "FP0A"},
    # uhd, b200_io_impl.cpp and ddc_chain.v: after an overflow the stream starts again at an
    # arbitrary tick of the master clock, with the NCO at phase 0.
    gap_keeps_phases=False,
)

_RTLSDR = Driver(
    "rtlsdr",
    package="rtlsdr",
    unlisted_rates=True,
    # krakenrf's librtlsdr.c and tuner_r82xx.c leave the IF amplifier under automatic control,
    # whatever the gain mode. This holds it at a fixed step. Other builds ignore the variable.
    environment={"LIBRTLSDR_OPT": "ifm=10011"},
    # SoapyRTLSDR, CMakeLists.txt: the setting is compiled in only if librtlsdr has the call.
    newer_build="A KrakenSDR, or any coherent set of RTL-SDRs, needs krakenrf's librtlsdr and "
    "a SoapyRTLSDR built against it. Remove the distribution's soapysdr0.8-module-rtlsdr and "
    "librtlsdr, then install github.com/krakenrf/librtlsdr, and after it "
    "github.com/pothosware/SoapyRTLSDR from master. docs/radios.md has the commands.",
    open_advice="The kernel's dvb_usb_rtl28xxu must not hold it, and librtlsdr's udev rules "
    "must be installed.",
    # heimdall_daq_fw, rtl_daq.c: a dithered PLL drifts against the others.
    coherent_settings={"dithering": "false"},
    # librtlsdr queues 15 transfers of 256 KiB. Five dongles would exceed the 16 MiB that
    # Linux allows all USB transfers together, and the last would never stream.
    stream_args="asyncBuffs=8",
    # SoapyRTLSDR, Streaming.cpp: rx_callback counts on the host, after any loss on USB.
    timestamps=False,
)

DRIVERS = (
    # uhd, ad936x_manager.cpp turns the tracking on, and SoapyUHDDevice.cpp looks for its switch
    # on the motherboard, where these have none. Both channels are on one AD9361's oscillator.
    replace(_UHD, model="^B2[01]", iq_tracking_stays_on=True, phases_repeat=True),
    # uhd, twinrx_experts.cpp: twinrx_antenna_expert.
    replace(_UHD, model="TwinRX", shared_connectors=True),
    _UHD,
    Driver(
        "lime",
        package="lms7",
        unlisted_rates=True,
        # LimeSuite, pull request 373.
        newer_build="Install LimeSuite 23.10 or later (github.com/myriadrf/LimeSuite) in place "
        "of the distribution's soapysdr0.8-module-lms7.",
        reference_input="external",
        # LimeSuite, Streamer.cpp: GetHardwareTimestamp resets the counter unless it streams.
        clock_runs_idle=False,
        # LimeSuite, SoapyLMS7/Streaming.cpp: activateStream.
        slow_first_activation=True,
        gap_keeps_phases=True,
    ),
    Driver(
        "bladerf",
        package="bladerf",
        unlisted_rates=True,
        newer_build="Install SoapyBladeRF from master (github.com/pothosware/SoapyBladeRF) in "
        "place of the distribution's soapysdr0.8-module-bladerf.",
        # As SoapySDRUtil --probe lists it for a bladeRF 2.0.
        reference_input="ref_in",
        # SoapyBladeRF, pull request 68: they always read "false".
        unreadable_settings=("biastee_rx", "biastee_tx"),
        # SoapyBladeRF, pull request 47. Without metadata it still flags every read as timed, and
        # setHardwareTime (bladeRF_Settings.cpp) would switch the FPGA's metadata on by itself.
        timestamps_arg=("meta", "meta"),
        # Only the bladeRF 2.0 has two channels, and they are on one AD9361's oscillator.
        phases_repeat=True,
        gap_keeps_phases=True,
    ),
    replace(_RTLSDR, model="^R82[08]", real_gain_db=_r82xx_gain_db),
    _RTLSDR,
    # SoapyHackRF, HackRF_Settings.cpp: it lists whole MHz, and hands any rate to the radio.
    Driver("hackrf", package="hackrf", unlisted_rates=True, real_gain_db=_hackrf_gain_db),
    # SoapyAirspy, Settings.cpp: it reads back any rate, but the radio has only those listed.
    Driver("airspy", package="airspy", unlisted_rates=False),
    Driver(
        "sdrplay",
        # SoapySDRPlay3, Settings.cpp: IFGR and RFGR are reductions, which SoapySDR adds up.
        gain_reduction="IFGR",
        unlisted_rates=True,
        # SoapySDRPlay3, Streaming.cpp: setupStream takes one channel.
        stream_advice="An RSPduo's two tuners cannot share a stream, so nothing would keep them "
        "aligned. Use one tuner of each radio, each in a [[source]] of its own, with all radios "
        "on one reference clock and a noise source.",
    ),
    Driver(
        "multi",
        # SoapyMultiSDR, Streaming.cpp: readStream reads the devices in turn, and compares
        # neither their times nor their counts.
        refusal="the multi driver does not keep its devices' samples aligned. "
        "Give each device a [[source]] of its own.",
    ),
    Driver(
        "plutosdr",
        unlisted_rates=True,
        # SoapyPlutoSDR, PlutoSDR_Registration.cpp.
        search_remedy='Use kind = "iio" with device = "Pluto", which also sees lost samples.',
    ),
    Driver(
        "remote",
        package="remote",
        unlisted_rates=True,  # as the radio behind it may be
        search_remedy="Give the server's remote= in args.",
        direct_keys=("remote",),
    ),
)


def find_driver(name: str, hardware: str = "") -> Driver:
    """The first entry that fits. `hardware` is what an open radio says of itself."""
    fitting = (entry for entry in DRIVERS if entry.name == name)
    return next((entry for entry in fitting if re.search(entry.model, hardware)), Driver(name))

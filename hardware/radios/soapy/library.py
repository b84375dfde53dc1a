"""SoapySDR's C interface, through ctypes.

Its Python binding is not on PyPI and fits one version of Python only. The C library fits all.
"""

import ctypes.util
from collections.abc import Callable
from ctypes import (
    CDLL,
    POINTER,
    Structure,
    byref,
    c_bool,
    c_char_p,
    c_double,
    c_int,
    c_longlong,
    c_size_t,
    c_uint,
    c_void_p,
)
from functools import cache
from typing import Any

from dsp.errors import RunError

RX = 1
HAS_TIME, END_ABRUPT = 4, 8
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, TIME_ERROR = -1, -2, -3, -4, -6

_ABI = "0.8"
_APT = "apt install --no-install-recommends"
INSTALL_MODULE = f"{_APT} soapysdr{_ABI}-module-"
_INSTALL = (
    f"Install SoapySDR {_ABI} and the module for the radio. On Debian: "
    f"{_APT} libsoapysdr{_ABI} soapysdr{_ABI}-module-DRIVER"
)


class _Kwargs(Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p)))

    def as_dict(self) -> dict[str, str]:
        return {_text(self.keys[n]): _text(self.values[n]) for n in range(self.size)}


class _Range(Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


class _ArgInfo(Structure):
    _fields_ = (
        ("key", c_char_p),
        ("texts", c_char_p * 4),
        ("type", c_int),
        ("range", _Range),
        ("option_count", c_size_t),
        ("options", c_void_p * 2),
    )


_TEXTS = POINTER(c_char_p)
_CHANNEL = (c_int, c_size_t)
# The result and the arguments after the device. Lists take a pointer for their length besides.
_CALLS: dict[str, tuple[Any, ...]] = {
    "unmake": (c_int,),
    "getHardwareKey": (c_char_p,),
    "getHardwareInfo": (_Kwargs,),
    "getNumChannels": (c_size_t, c_int),
    "getFrontendMapping": (c_char_p, c_int),
    "getStreamArgsInfo": (POINTER(_ArgInfo), *_CHANNEL, c_void_p),
    "getStreamFormats": (_TEXTS, *_CHANNEL, c_void_p),
    "getNativeStreamFormat": (c_char_p, *_CHANNEL, c_void_p),
    "setupStream": (c_void_p, c_int, c_char_p, c_void_p, c_size_t, c_void_p),
    "closeStream": (c_int, c_void_p),
    "getStreamMTU": (c_size_t, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_longlong, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_longlong),
    "listAntennas": (_TEXTS, *_CHANNEL, c_void_p),
    "setAntenna": (c_int, *_CHANNEL, c_char_p),
    "getAntenna": (c_char_p, *_CHANNEL),
    "getGainRange": (_Range, *_CHANNEL),
    "listGains": (_TEXTS, *_CHANNEL, c_void_p),
    "getGainElement": (c_double, *_CHANNEL, c_char_p),
    "getSampleRateRange": (POINTER(_Range), *_CHANNEL, c_void_p),
    "setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "getFrequency": (c_double, *_CHANNEL),
    "hasHardwareTime": (c_bool, c_char_p),
    "getHardwareTime": (c_longlong, c_char_p),
    "setHardwareTime": (c_int, c_longlong, c_char_p),
    "listSensors": (_TEXTS, c_void_p),
    "readSensor": (c_char_p, c_char_p),
    "getSettingInfo": (POINTER(_ArgInfo), c_void_p),
    "writeSetting": (c_int, c_char_p, c_char_p),
    "readSetting": (c_char_p, c_char_p),
    "listGPIOBanks": (_TEXTS, c_void_p),
    "writeGPIODirMasked": (c_int, c_char_p, c_uint, c_uint),
    "writeGPIOMasked": (c_int, c_char_p, c_uint, c_uint),
    "readGPIO": (c_uint, c_char_p),
}
for _name in ("Gain", "SampleRate", "Bandwidth"):
    _CALLS[f"set{_name}"] = (c_int, *_CHANNEL, c_double)
    _CALLS[f"get{_name}"] = (c_double, *_CHANNEL)
for _name in ("GainMode", "DCOffsetMode"):
    _CALLS[f"set{_name}"] = (c_int, *_CHANNEL, c_bool)
for _name in ("GainMode", "DCOffsetMode", "IQBalanceMode"):
    _CALLS[f"has{_name}"] = _CALLS[f"get{_name}"] = (c_bool, *_CHANNEL)
for _name in ("ClockSource", "TimeSource"):
    _CALLS[f"list{_name}s"] = (_TEXTS, c_void_p)
    _CALLS[f"set{_name}"] = (c_int, c_char_p)
    _CALLS[f"get{_name}"] = (c_char_p,)

_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "SoapySDR_getABIVersion": (c_char_p,),
    "SoapySDR_getLibVersion": (c_char_p,),
    "SoapySDR_listModules": (_TEXTS, c_void_p),
    "SoapySDR_getLoaderResult": (_Kwargs, c_char_p),
    "SoapySDRKwargs_fromString": (_Kwargs, c_char_p),
    "SoapySDRDevice_lastStatus": (c_int,),
    "SoapySDRDevice_lastError": (c_char_p,),
    "SoapySDRDevice_enumerateStrArgs": (POINTER(_Kwargs), c_char_p, c_void_p),
    "SoapySDRDevice_makeStrArgs": (c_void_p, c_char_p),
} | {f"SoapySDRDevice_{name}": (call[0], c_void_p, *call[1:]) for name, call in _CALLS.items()}


class DriverError(Exception):
    """A driver threw an exception."""


def _text(value: bytes | None) -> str:
    return (value or b"").decode(errors="replace")


def _load() -> CDLL:
    try:
        return CDLL(f"libSoapySDR.so.{_ABI}")
    except OSError:
        try:
            return CDLL(ctypes.util.find_library("SoapySDR") or "libSoapySDR.so")
        except OSError:
            raise RunError(
                f"the SoapySDR library is not installed. {_INSTALL}", code="driver_missing"
            ) from None


@cache
def library() -> CDLL:
    soapy = _load()
    soapy.SoapySDR_getABIVersion.restype = c_char_p
    abi = _text(soapy.SoapySDR_getABIVersion())
    # Other versions give the same functions other arguments. Builds between releases add "-N".
    if abi.partition("-")[0] != _ABI:
        raise RunError(
            f"the SoapySDR library has the interface of version {abi}. {_INSTALL}",
            code="driver_missing",
        )
    for name, (result, *arguments) in _FUNCTIONS.items():
        function = getattr(soapy, name)
        function.restype, function.argtypes = result, arguments
    return soapy


def unchecked(name: str) -> Any:
    """A function that returns an int. It converts nothing, so every argument is a ctypes object."""
    return library()[name]


def _listed(call: Callable[..., Any], *arguments: Any) -> list[Any]:
    # What the library returns is not freed: it is a few bytes, a few times in a process's life.
    length = c_size_t()
    items = call(*arguments, byref(length))
    return [items[n] for n in range(length.value)]


def version() -> str:
    return _text(library().SoapySDR_getLibVersion())


def modules() -> list[str]:
    """The paths of the installed driver modules. None of them is loaded for this."""
    return [_text(path) for path in _listed(library().SoapySDR_listModules)]


def registered_drivers() -> list[str]:
    """The names of the drivers that have been loaded, which `matches` does."""
    results = (library().SoapySDR_getLoaderResult(path.encode()).as_dict() for path in modules())
    return sorted({name for result in results for name, error in result.items() if not error})


def matches(args: str) -> list[dict[str, str]]:
    """The radios that the driver named in `args` finds for them."""
    found = _listed(library().SoapySDRDevice_enumerateStrArgs, args.encode())
    return [radio.as_dict() for radio in found]


def keywords(args: str) -> Any:
    return byref(library().SoapySDRKwargs_fromString(args.encode()))


class Device:
    """Calls a SoapySDR device by the names of its C++ methods."""

    def __init__(self, args: str) -> None:
        self._soapy = library()
        self.handle = self._soapy.SoapySDRDevice_makeStrArgs(args.encode())
        if not self.handle:
            raise DriverError(self.last_error())

    def last_error(self) -> str:
        return _text(self._soapy.SoapySDRDevice_lastError())

    def __call__(self, name: str, *arguments: Any) -> Any:
        plain = (item.encode() if isinstance(item, str) else item for item in arguments)
        result = getattr(self._soapy, f"SoapySDRDevice_{name}")(self.handle, *plain)
        if self._soapy.SoapySDRDevice_lastStatus():
            raise DriverError(self.last_error())
        if _CALLS[name][0] is c_char_p:
            return _text(result)
        return result.as_dict() if isinstance(result, _Kwargs) else result

    def ranges(self, name: str, *arguments: Any) -> list[tuple[float, float]]:
        return [(each.minimum, each.maximum) for each in _listed(self, name, *arguments)]

    def names(self, name: str, *arguments: Any) -> list[str]:
        """The result of a call that lists choices, or the keys of one that lists settings."""
        return [_text(getattr(item, "key", item)) for item in _listed(self, name, *arguments)]

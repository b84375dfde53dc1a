"""Lists the radios that one SoapySDR driver finds. It opens none, and never searches a network."""

import re
from threading import Event
from typing import NamedTuple

from dsp.errors import InputError, RunError
from hardware.radios.drivers import DRIVERS, Driver, find_driver
from hardware.radios.radio import parse_args
from hardware.radios.soapy import library as soapy
from hardware.radios.soapy.setup import missing_module
from hardware.runtime.child import Child, answer_questions
from hardware.runtime.link import Link

_LOOK_S = 40.0


class FoundRadio(NamedTuple):
    label: str
    args: str
    """Those that name this radio alone, in a `[[source]]`."""


def driver_names() -> list[str]:
    """The known drivers that can be asked to look. Any other may be named too."""
    able = (d for d in DRIVERS if not d.refusal and (d.direct_keys or not d.search_remedy))
    return sorted({driver.name for driver in able})


def _args(name: str, address: str) -> str:
    """A driver that could search the network is kept to USB, or to one address."""
    driver = find_driver(name)
    if not re.fullmatch(r"[\w.-]+", name):
        raise InputError("Choose one ‹driver›, such as rtlsdr.", code="no_driver", key="driver")
    if driver.refusal:
        raise InputError(driver.refusal, code="driver_unfit", key="driver")
    if address:
        if not driver.direct_keys or re.search(r"[,=\s]", address):
            remedy = "Give one host alone" if driver.direct_keys else "Leave it empty"
            text = f"The {name} driver cannot look at this ‹address›. {remedy}."
            raise InputError(text, code="bad_address", key="address")
        return f"driver={name},{driver.direct_keys[0]}={address}"
    if driver.search_remedy and not driver.usb_args:
        remedy = "Give an ‹address›." if driver.direct_keys else driver.search_remedy
        text = f"The {name} driver would search the network. {remedy}"
        raise InputError(text, code="would_search", key="address")
    return ",".join(filter(None, [f"driver={name}", driver.usb_args]))


def _described(args: str, found: dict[str, str]) -> FoundRadio:
    names = ("serial", "remote:driver") if found.get("serial") else found.keys() - {"label"}
    own = {
        name: found[name] for name in sorted(names) if found.get(name) and "," not in found[name]
    }
    keys = parse_args(args)
    keys |= {name: value for name, value in own.items() if name not in keys}
    label, serial = found.get("label") or keys["driver"], found.get("serial", "")
    label += f", serial {serial}" * (serial not in label)
    return FoundRadio(label, ",".join(f"{key}={value}" for key, value in keys.items()))


def _look(args: str, driver: Driver) -> list[FoundRadio] | RunError:
    try:
        found = soapy.matches(args)
        if driver.name not in soapy.registered_drivers():
            return RunError(missing_module(driver), code="driver_missing")
    except RunError as error:
        return error
    return sorted(_described(args, radio) for radio in found)


def main(link: Link) -> None:
    answer_questions(link, _look)


def find_radios(driver: str, address: str = "", cancel: Event | None = None) -> list[FoundRadio]:
    """A driver may hang, crash or keep what it finds, so it is loaded in a process of its own."""
    args, child = _args(driver, address), Child(__name__)
    try:
        child.ask(args, find_driver(driver))
        answer = child.answer(_LOOK_S, cancel)
    except EOFError:
        text = f"The {driver} driver crashed ({child.last_words()}). Check its installation."
        raise RunError(text, code="driver_crashed") from None
    except TimeoutError:
        text = f"The {driver} driver does not answer. Unplug its radios, and plug them in again."
        raise RunError(text, code="driver_hangs") from None
    finally:
        child.end(0)
    if isinstance(answer, RunError):
        raise answer
    return list(answer)

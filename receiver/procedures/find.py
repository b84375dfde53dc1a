"""Looks for radios with one driver."""

from collections.abc import Iterable
from dataclasses import MISSING, dataclass
from typing import Any

from dsp.notices import warning
from hardware.radios.drivers import find_driver
from hardware.radios.finding import FoundRadio, find_radios
from receiver.options import Options, option
from receiver.procedures.procedure import Context, Result


@dataclass(frozen=True)
class FindOptions(Options):
    driver: str = option(MISSING, "DRIVER", "A SoapySDR driver, such as rtlsdr.")
    address: str = option("", "--address", "For a radio on the network.", "HOST")


@dataclass
class FindResult(Result):
    radios: list[FoundRadio]

    def lines(self) -> Iterable[str]:
        return (f"{radio.label}: {radio.args}" for radio in self.radios)

    def to_dict(self) -> dict[str, Any]:
        return {"radios": [radio._asdict() for radio in self.radios]}


def find(options: FindOptions, context: Context) -> FindResult:
    driver, address = options.driver.strip().lower(), options.address.strip()
    context.progress(0, 0, f"Looking with the {driver} driver…")
    try:
        radios = find_radios(driver, address, context.cancelled)
    finally:
        context.checkpoint()
    if not radios:
        known = find_driver(driver)
        advice = "For one on the network, give its ‹address›. " * bool(
            known.direct_keys and not address
        )
        text = (
            f"The {driver} driver finds no radio. Check its power and its link, and that no other "
            f"program has it. {advice}{known.open_advice}"
        )
        context.tell(warning("none_found", text.strip(), "driver"))
    return FindResult(radios)

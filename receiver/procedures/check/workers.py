"""How each computer of a station kept up while it streamed, and what its link carries."""

from dsp.notices import error, info, warning
from hardware.source import Source
from receiver.procedures.check.report import CheckReport

_HIGH_LOAD = 2 / 3


def check_workers(source: Source, report: CheckReport) -> None:
    if not (workers := source.summary().get("workers")):
        return
    found = []
    for each in workers:
        name, load = each["name"], each["load"] or 0.0
        text = (
            f"{name or 'this computer'} forms {each['channels']} channels at a load of {load:.0%}"
        )
        if each["link_bit_s"] is not None:
            text += f", and its link carries at least {each['link_bit_s'] / 1e6:,.0f} Mbit/s"
            text += f" with a round trip of {1e3 * each['round_trip_s']:.2g} ms"
        if missing := each["missing_samples"]:
            text += f". Its part of {missing:,} samples was missing. Check its link and its load."
            found.append(error("worker_missing", text, name))
        elif load > _HIGH_LOAD:
            text += ". Give it fewer radios, or use fewer beams or a lower sample rate."
            found.append(warning("worker_busy", text, name))
        else:
            found.append(info("worker_keeps_up", f"{text}.", name))
    report.add("workers", *found, workers=workers)

"""`luneburg info`: what a capture holds, and how that is known."""

from collections.abc import Iterator
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any

from receiver.cli.terminal import print_json, say, tell
from receiver.options import CAPTURE, CaptureOptions, Options, option

_SHOWN_EVENTS = 10


def _hertz(value: float | None, unit: str) -> str:
    if value is None:
        return "unknown"
    power = sum(value >= 1000**n for n in (1, 2, 3))
    return f"{value / 1000**power:.12g} {('', 'k', 'M', 'G')[power]}{unit}"


def _site(latitude_deg: float, longitude_deg: float, height_m: float | None) -> str:
    latitude = f"{abs(latitude_deg):.9g}° {'S' if latitude_deg < 0 else 'N'}"
    longitude = f"{abs(longitude_deg):.9g}° {'W' if longitude_deg < 0 else 'E'}"
    return f"{latitude}, {longitude}" + ("" if height_m is None else f", height {height_m:g} m")


def _events(
    title: str, events: list[dict[str, Any]], texts: list[str]
) -> Iterator[tuple[str, str]]:
    for number, (event, text) in enumerate(zip(events[:_SHOWN_EVENTS], texts, strict=False)):
        time = "" if event["time_s"] is None else f"{event['time_s']:.6f} s, "
        yield "" if number else title, f"at {time}sample {event['start']:,}: {text}"
    if len(events) > _SHOWN_EVENTS:
        yield "", f"and {len(events) - _SHOWN_EVENTS:,} more, which --json lists"


def _rows(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    origins, gaps, retunes = facts["origins"], facts["gaps"], facts["retunes"]
    yield "Capture", facts["name"]
    yield "Description", " ".join(facts["description"].split())[:300]
    yield "Format", f"{facts['format']}, {facts['datatype']}"
    known = "assumed" if origins["channels"] == "assumed" else f"from {origins['channels']}"
    yield "Channels", f"{facts['channels']}, {'real' if facts['real'] else 'complex'} ({known})"
    lost = f", and {facts['lost_samples']:,} lost" if facts["lost_samples"] else ""
    yield "Samples", f"{facts['samples']:,} in each channel{lost}"
    for title, key, unit in ("Sample rate", "sample_rate_hz", "S/s"), ("Centre", "center_hz", "Hz"):
        how = f"give ‹{key}›" if facts[key] is None else f"from {origins[key]}"
        yield title, f"{_hertz(facts[key], unit)} ({how})"
    yield "Duration", "unknown" if facts["duration_s"] is None else f"{facts['duration_s']:.6g} s"
    yield "Start", facts["utc"] or "unknown"
    yield "Site", _site(**facts["site"]) if facts["site"] else ""
    yield "Carries", ", ".join(facts["carries"])
    flagged = facts["marked_samples"]
    if "invalid_samples" in facts:
        flagged = flagged | {"invalid": facts["invalid_samples"]}
    for name, count in flagged.items():
        channels = facts.get(f"{name}_channels")
        where = f", in channels {', '.join(map(str, channels))}" if channels else ""
        if name != "lost":
            yield name.replace("_", " ").capitalize(), f"{count:,} samples{where}"
    yield "Gaps", "" if gaps else "none"
    counts = [f"{gap['samples']:,}" if gap["samples"] else "an unknown number of" for gap in gaps]
    yield from _events("Gaps", gaps, [f"{count} samples lost" for count in counts])
    tunings = [
        f"{_hertz(r['center_hz'], 'Hz')}, {_hertz(r['sample_rate_hz'], 'S/s')}" for r in retunes
    ]
    yield from _events("Retunes", retunes, tunings)
    yield from _events("Changes", facts["changes"], [c["label"] for c in facts["changes"]])
    yield from _events("Notes", facts["notes"], [note["text"] for note in facts["notes"]])
    if "verified" in facts:
        yield "Checksum", "matches" if facts["verified"] else "none in this capture"


@dataclass(frozen=True)
class InfoOptions(Options):
    capture: Path = option(MISSING, *CAPTURE)
    verify: bool = option(
        False, "--verify", "Read all of it, to check any checksum and find invalid values."
    )


def info(asked: InfoOptions, hints: CaptureOptions, as_json: bool) -> None:
    """Describe a recording."""
    from hardware.captures import open_capture
    from hardware.captures.summary import scan_samples, summarise

    with open_capture(asked.capture, **hints.given) as opened:
        facts = summarise(opened)
        if asked.verify:
            facts |= {"verified": opened.verify()} | scan_samples(opened)
    for notice in opened.notices:
        tell(notice)
    if as_json:
        print_json(facts)
    else:
        say(*(f"{title:<13}{text}" for title, text in _rows(facts) if text))

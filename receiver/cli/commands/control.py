"""`luneburg control`: command a receiver that runs with `--control PORT`."""

import json
import math
from collections.abc import Iterator
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any

from dsp.errors import InputError, RunError
from receiver.cli.terminal import print_json, say
from receiver.options import Options, control_address, option

_USAGE = (
    "status; steer DEG, steer RA DEC or steer NAME (sun, cas-a, …); tune HZ; gain DB; calibrate; "
    "switch HZ, switch HZ SECONDS or switch off; record DIR or record off; stop"
)


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text.replace("−", "-"))):
            return value
    except ValueError:
        pass
    raise InputError(f"{text[:40]!r} is not a number. Write it as -12.5 or 1.42e9, with no unit.")


def _request(words: list[str], beam: str | None, beams_only: bool) -> dict[str, Any]:
    from dsp.sky.targets import TARGETS, target_name

    match [words[0].lower(), *words[1:]]:
        case ["status" | "calibrate" | "stop" as command]:
            return {"command": command}
        case ["steer", *parts] if (name := target_name(" ".join(parts))) in TARGETS:
            return {"command": "steer", "beam": beam, "keys": {"target": name}}
        case ["steer", azimuth]:
            return {"command": "steer", "beam": beam, "keys": {"steer_deg": _number(azimuth)}}
        case ["steer", ra, dec]:
            keys = {"ra_deg": _number(ra), "dec_deg": _number(dec)}
            return {"command": "steer", "beam": beam, "keys": keys}
        case ["tune", center]:
            return {"command": "tune", "center_hz": _number(center)}
        case ["switch", "off"]:
            return {"command": "switch", "switch_hz": None}
        case ["switch", *numbers] if 1 <= len(numbers) <= 2:
            keys = dict(zip(("switch_hz", "switch_s"), map(_number, numbers), strict=False))
            return {"command": "switch", **keys}
        case ["gain", gain]:
            return {"command": "gain", "gain_db": _number(gain)}
        case ["record", "off"]:
            return {"command": "record", "folder": None}
        case ["record", folder]:
            return {"command": "record", "folder": str(Path(folder)), "feeds": not beams_only}
    raise InputError(f"{' '.join(words)[:80]!r} is not a command. Give one of: {_USAGE}.")


def _ask(address: int | Path, request: dict[str, Any], timeout_s: float) -> dict[str, Any]:
    import zmq

    from receiver.observation.control_socket import endpoint

    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        # Without a listener nothing is queued, so a command cannot take effect after we gave up.
        socket.linger, socket.immediate = 0, True
        socket.sndtimeo, socket.rcvtimeo = (round(1e3 * s) for s in (min(timeout_s, 3), timeout_s))
        try:
            socket.connect(endpoint(address))
            socket.send_json(request)
        except zmq.ZMQError:
            raise RunError(
                f"No receiver listens at {endpoint(address)}. Start `luneburg run` with --control "
                f"{address}, or check the SSH tunnel or who owns the socket.",
                code="no_receiver",
            ) from None
        try:
            reply = json.loads(socket.recv())
        except (zmq.Again, ValueError):
            reply = None
    if not (isinstance(reply, dict) and "ok" in reply):
        raise RunError(
            f"No answer came from {address} in {timeout_s:g} s. The command may still take "
            "effect: ask for the status, or give a longer ‹timeout_s›.",
            code="no_answer",
        )
    return reply


def _lines(status: dict[str, Any]) -> Iterator[str]:
    yield (
        f"{status['stream_s']:.1f} s received at {status['center_hz']:,.12g} Hz, "
        f"{status['lost_samples']:,} samples lost, load {status['load']:.0%}"
        + "".join(f", {flag.replace('_', ' ')}" for flag in status["marks"])
    )
    for beam in status["beams"]:
        target = beam.get("target") or (
            "ra_deg" in beam and f"RA {beam['ra_deg']:g}°, Dec {beam['dec_deg']:+g}°"
        )
        tracking = f", tracking {target}" if target else ""
        yield f"beam {beam['name']}: {beam['method']}, at {beam['steer_deg']:+.2f}°{tracking}"
    if switching := status.get("switching"):
        yield "switching by {switch_hz:,.12g} Hz every {switch_s:g} s".format(**switching)
    made = status["calibrated_utc"]
    yield "calibrating" if status["calibrating"] else f"calibrated {made or 'never'}"
    yield f"recording to {status['recording']}" if status["recording"] else "not recording"
    yield from (f"warning: {trouble}" for trouble in status["troubles"])


@dataclass(frozen=True)
class ControlOptions(Options):
    port: str = option(MISSING, "PORT|PATH", "That of --control.")
    words: list[str] = option(MISSING, "COMMAND…", f"{_USAGE}.")
    beam: str | None = option(None, "--beam", "The beam to steer, if not the first.", "NAME")
    beams_only: bool = option(False, "--beams-only", "With record, leave the feeds out.")
    timeout_s: float = option(30.0, "--timeout", "Time to wait.", "S", (0.001, 86_400))


def control(asked: ControlOptions, as_json: bool) -> None:
    """Command a receiver that runs on this computer with --control PORT."""
    address = control_address("port", asked.port)
    reply = _ask(address, _request(asked.words, asked.beam, asked.beams_only), asked.timeout_s)
    if not reply["ok"]:
        raise (InputError if reply["refused"] else RunError)(reply["error"], code=reply.get("code"))
    if as_json:
        print_json(reply["status"])
    else:
        say(*_lines(reply["status"]))

"""Takes commands as JSON over ZeroMQ, from this computer alone. docs/observing.md lists them."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from dsp.errors import InputError, explain
from dsp.notices import as_json, info, worded
from hardware.captures.sigmf.extension import mark_names
from receiver.observation import commands
from receiver.observation.control_socket import answering, endpoint
from receiver.observation.observation import Observation

MAX_REQUEST_BYTES = 16_384


def _carry_out(observation: Observation, base: Path, frames: list[bytes]) -> None:
    if len(frames) > 1 or len(frames[0]) > MAX_REQUEST_BYTES:
        text = f"A request is one message of at most {MAX_REQUEST_BYTES:,} bytes."
        raise InputError(text, code="bad_request")
    names, source = [beam.name for beam in observation.setup.station.beam], observation.source
    match command := commands.parse_command(frames[0]):
        case commands.AskStatus():
            return
        case commands.Stop():
            observation.stop()
            return
        case commands.Record(folder=folder) if folder is not None:
            command = replace(command, folder=base / folder)
        # A slip of a distant hand must not add a beam, or calibrate on whatever the feeds receive.
        case commands.SetBeam(name=name) if name not in (None, *names):
            text = f"There is no beam called {name!r}. Use {', '.join(names)}."
            raise InputError(text, code="no_such_beam")
        case commands.SetBeam(keys=keys) if not keys:
            raise InputError('steer.keys: give some, as in {"steer_deg": 5}.', code="bad_request")
        case commands.Calibrate() if source.info.controllable and not source.has_noise_switch:
            raise InputError(
                "This station cannot switch a noise source, and the sky is no calibrator. "
                "Add a noise_switch, or use `luneburg calibrate` at the bench.",
                code="no_noise_switch",
            )
    observation.controller.execute(command)
    request = json.dumps(json.loads(frames[0]), ensure_ascii=False)
    observation.report(info("remote_command", f"By remote control: {request}"))


def _status(observation: Observation) -> dict[str, Any]:
    status, setup, recording = observation.status, observation.setup, observation.products.recording
    tuning, sync = observation.controller.plan.tuning, observation.sync
    plan, switching = observation.plan, observation.controller.switcher.setting
    now_deg = dict(zip(plan.beams, plan.steer_deg, strict=True))
    return asdict(status) | {
        "marks": mark_names(status.marks),
        "notices": [as_json(notice) for notice in status.notices],
        "troubles": [worded(notice) for notice in status.notices],
        "sync": sync.state.name.lower(),
        "next_sample": observation.controller.timeline.next_sample,
        **asdict(tuning),
        "beams": [
            beam.model_dump(exclude_none=True) | {"steer_deg": now_deg.get(beam, beam.steer_deg)}
            for beam in setup.station.beam
        ],
        "recording": str(recording.folder.path) if recording else None,
        "switching": switching and asdict(switching),
        "calibrating": sync.busy,
        "calibrated_utc": setup.calibration.time_utc if setup.calibration else None,
    }


def _answer(observation: Observation, base: Path, frames: list[bytes]) -> bytes:
    try:
        _carry_out(observation, base, frames)
        reply = {"ok": True, "status": _status(observation)}
    except Exception as error:  # whatever it is, the client must hear of it and the stream go on
        notice, refused = explain(error), isinstance(error, InputError)
        reply = {"ok": False, "error": worded(notice), "code": notice.code, "refused": refused}
    return json.dumps(reply).encode()


@contextmanager
def remote_control(
    observation: Observation, address: int | Path, folder: Path | None = None
) -> Iterator[None]:
    """Answer requests at a loopback port or a Unix socket. Recordings count from `folder`."""
    with ExitStack() as stack:
        try:
            stack.enter_context(answering(address, partial(_answer, observation, folder or Path())))
        except OSError as error:
            other = "port" if isinstance(address, int) else "path, in a folder of your own"
            text = f"‹control› {address}: {error.strerror or error}. Give another {other}."
            raise InputError(text, code="control_unavailable", key="control") from None
        observation.report(info("remote_address", f"Remote control is at {endpoint(address)}."))
        yield

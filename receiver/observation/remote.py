"""Takes commands as JSON over ZeroMQ, from this computer alone. docs/observing.md lists them."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import zmq

from dsp.errors import InputError, explain
from dsp.notices import as_json, info, warning, worded
from hardware.captures.sigmf.extension import mark_names
from receiver.observation import commands
from receiver.observation.observation import Observation

MAX_REQUEST_BYTES = 16_384
# Past this, ZeroMQ drops the connection unread, so no request can fill the memory.
_MAX_MESSAGE_BYTES = 1 << 20
_POLL_MS = 100


def _carry_out(frames: list[bytes], observation: Observation) -> None:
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
    plan = observation.plan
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
        "recording": str(recording.options.folder) if recording else None,
        "calibrating": sync.busy,
        "calibrated_utc": setup.calibration.time_utc if setup.calibration else None,
    }


def _answer(frames: list[bytes], observation: Observation) -> bytes:
    try:
        _carry_out(frames, observation)
        reply = {"ok": True, "status": _status(observation)}
    except Exception as error:  # whatever it is, the client must hear of it and the stream go on
        notice, refused = explain(error), isinstance(error, InputError)
        reply = {"ok": False, "error": worded(notice), "code": notice.code, "refused": refused}
    return json.dumps(reply).encode()


@contextmanager
def remote_control(observation: Observation, port: int) -> Iterator[None]:
    """Answer requests at a loopback port, in a thread of their own."""
    # Not REP, which can lose the next client's reply after a message without an envelope.
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.maxmsgsize, socket.rcvhwm, socket.linger = _MAX_MESSAGE_BYTES, 8, 500
        address, done = f"tcp://127.0.0.1:{port}", threading.Event()
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            text = f"‹control› {port}: {error}. Give another port."
            raise InputError(text, code="port_in_use", key="control") from None

        def serve() -> None:
            try:
                while not done.is_set():
                    frames = socket.recv_multipart() if socket.poll(_POLL_MS) else []
                    if b"" in frames[:-1]:  # an empty frame ends the return address
                        body = frames.index(b"") + 1
                        socket.send_multipart([*frames[:body], _answer(frames[body:], observation)])
            except zmq.ZMQError as error:
                text = f"Remote control has ended: {error}. The run goes on."
                observation.report(warning("remote_ended", text))

        thread = threading.Thread(target=serve, name="remote")
        thread.start()
        observation.report(info("remote_address", f"Remote control is at {address}."))
        try:
            yield
        finally:
            done.set()
            thread.join()

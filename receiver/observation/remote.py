"""Takes commands as JSON over ZeroMQ, from this computer alone. docs/observing.md lists them."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import zmq
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from dsp.errors import InputError, explain
from hardware.captures.sigmf.extension import mark_names
from receiver.observation import commands
from receiver.observation.observation import Observation

MAX_REQUEST_BYTES = 16_384
# Past this, ZeroMQ drops the connection unread, so no request can fill the memory.
_MAX_MESSAGE_BYTES = 1 << 20
_POLL_MS = 100


class _Message(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)


class _Plain(_Message):
    command: Literal["status", "calibrate", "stop"]


class _Steer(_Message):
    command: Literal["steer"]
    beam: str | None = None
    keys: dict[str, Any] = Field(min_length=1)


class _Tune(_Message):
    command: Literal["tune"]
    center_hz: float


class _Gain(_Message):
    command: Literal["gain"]
    gain_db: float


class _Record(_Message):
    command: Literal["record"]
    folder: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")] | None
    feeds: bool = True


_Request = _Plain | _Steer | _Tune | _Gain | _Record
_REQUESTS = TypeAdapter[_Request](Annotated[_Request, Field(discriminator="command")])


def _parse(frames: list[bytes]) -> _Request:
    if len(frames) > 1 or len(frames[0]) > MAX_REQUEST_BYTES:
        raise InputError(f"A request is one message of at most {MAX_REQUEST_BYTES:,} bytes.")
    try:
        return _REQUESTS.validate_json(frames[0])
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "request"
        raise InputError(
            f"{where:.80}: {first['msg']:.300}. "
            'Send one JSON object, such as {"command": "status"}.'
        ) from None


def _command(request: _Request, observation: Observation) -> commands.Command | None:
    match request:
        case _Steer(beam=name, keys=keys):
            names = [beam.name for beam in observation.setup.station.beam]
            if name is not None and name not in names:
                raise InputError(f"There is no beam called {name!r}. Use {', '.join(names)}.")
            return commands.SetBeam(name or names[0], keys)
        case _Tune(center_hz=center_hz):
            return commands.Tune(center_hz)
        case _Gain(gain_db=gain_db):
            return commands.SetGain(gain_db)
        case _Record(folder=folder, feeds=feeds):
            return commands.Record(None if folder is None else Path(folder), feeds)
        case _Plain(command="calibrate"):
            if observation.source.info.controllable and not observation.source.has_noise_switch:
                raise InputError(
                    "This station cannot switch a noise source, and the sky is no calibrator. "
                    "Add a noise_switch, or use `luneburg calibrate` at the bench."
                )
            return commands.Calibrate()
    return None


def _status(observation: Observation) -> dict[str, Any]:
    status, setup, recording = observation.status, observation.setup, observation.products.recording
    tuning, sync = observation.controller.plan.tuning, observation.sync
    plan = observation.plan
    now_deg = dict(zip(plan.beams, plan.steer_deg, strict=True))
    return asdict(status) | {
        "marks": mark_names(status.marks),
        **asdict(tuning),
        "beams": [
            beam.model_dump(exclude_none=True) | {"steer_deg": now_deg.get(beam, beam.steer_deg)}
            for beam in setup.station.beam
        ],
        "recording": str(recording.options.folder) if recording else None,
        "calibrating": bool(sync and sync.busy),
        "calibrated_utc": setup.calibration.time_utc if setup.calibration else None,
    }


def _answer(frames: list[bytes], observation: Observation) -> bytes:
    try:
        request = _parse(frames)
        if command := _command(request, observation):
            observation.controller.execute(command)
            observation.report(f"By remote control: {request.model_dump_json(exclude_none=True)}")
        elif request.command == "stop":
            observation.stop()
        reply = {"ok": True, "status": _status(observation)}
    except Exception as error:  # whatever it is, the client must hear of it and the stream go on
        reply = {"ok": False, "error": explain(error), "refused": isinstance(error, InputError)}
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
            raise InputError(f"--control {port}: {error}. Give another port.") from None

        def serve() -> None:
            try:
                while not done.is_set():
                    frames = socket.recv_multipart() if socket.poll(_POLL_MS) else []
                    if b"" in frames[:-1]:  # an empty frame ends the return address
                        body = frames.index(b"") + 1
                        socket.send_multipart([*frames[:body], _answer(frames[body:], observation)])
            except zmq.ZMQError as error:
                observation.report(f"warning: Remote control has ended: {error}. The run goes on.")

        thread = threading.Thread(target=serve, name="remote")
        thread.start()
        observation.report(f"Remote control is at {address}.")
        try:
            yield
        finally:
            done.set()
            thread.join()

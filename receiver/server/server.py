"""Serves the window from a thread of the receiver's process, and notices when it fails."""

import threading
import time
from contextlib import suppress
from dataclasses import replace

from dsp.errors import RunError, explain
from dsp.notices import Notice, info, warning
from hardware.runtime.link import Link
from receiver.observation.commands import Command
from receiver.server.health import health
from receiver.server.messages import (
    OpenRequest,
    Quit,
    ReceiverState,
    StartRequest,
    StopRequest,
    Update,
    UpdateRequest,
)
from receiver.server.session import Run, Session
from receiver.station.setup import Setup

SILENCE_S = 10.0
"""A window that asks for nothing for this long is reported as not responding."""
_WATCH_S = 0.2


class Server:
    def __init__(self, session: Session, link: Link) -> None:
        self._session, self._link = session, link
        self.frames_per_s = 0.0
        self.heard_s: float | None = None
        """When the window last asked for something, by the monotonic clock."""
        self.disconnected = threading.Event()
        self._received = 0
        self._setups: dict[str, tuple[Setup, Setup]] = {}
        self._closed = threading.Event()
        self._threads = [
            threading.Thread(target=work, name="server", daemon=True)
            for work in (self._serve, self._watch)
        ]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._closed.set()
        self._link.close()
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        """Only this thread can be held up by a window that does not read."""
        try:
            while True:
                self._take(self._link.receive())
        except EOFError:
            pass
        except Exception as error:
            text = f"The window cannot be served. {explain(error)}"
            self._session.tell(warning("window_not_served", text))
            self._link.close()
        finally:
            self.disconnected.set()

    def _watch(self) -> None:
        session, silent = self._session, False
        while not self._closed.wait(_WATCH_S):
            if session.first.observation is None or session.stopping or session.unattended:
                continue
            going_on = "The receiver goes on, to the end of the run or until Ctrl-C."
            if self.disconnected.is_set():
                text = f"The window has ended unexpectedly. {going_on}"
                session.tell(warning("window_ended", text))
                session.unattended = True
            elif silent != (time.monotonic() > (self.heard_s or 0) + SILENCE_S):
                silent = not silent
                hung = warning("window_hung", f"The window does not respond. {going_on}")
                session.tell(hung if silent else info("window_back", "The window responds again."))

    def _take(
        self,
        message: UpdateRequest | Command | OpenRequest | StartRequest | StopRequest | Notice | Quit,
    ) -> None:
        session = self._session
        if isinstance(message, UpdateRequest):
            self.heard_s, self.frames_per_s = time.monotonic(), message.frames_per_s
            self._link.send(self._update(message))
            return
        self._received += 1
        if isinstance(message, Quit):
            session.stop()
        elif isinstance(message, OpenRequest | StartRequest | StopRequest):
            session.ask(message)
        elif isinstance(message, Notice):
            session.tell(message)
        elif (sampler := session.current.sampler) and not session.leaving:
            with suppress(RunError):  # it has ended this moment
                sampler.submit(message)

    def _shared(self, key: str, setup: Setup) -> Setup:
        """A copy without cached values. It and its large parts cross only when they change."""
        if key not in self._setups or self._setups[key][0] is not setup:
            self._setups[key] = setup, replace(setup)
        bare = self._setups[key][1]
        self._link.share("lens", bare.lens)
        self._link.share("calibration", bare.calibration)
        self._link.share(key, bare)
        return bare

    def _update(self, request: UpdateRequest) -> Update:
        # In this order, a request is seen in at least one of its stages.
        checking = self._session.checking
        ended, leaving, run = self._session.ended, self._session.leaving, self._session.current
        state = self._state(run, ended, leaving, checking) if request.state else None
        view = run.sampler.view(request) if run.sampler else None
        if view is not None:
            view = replace(view, setup=self._shared("view", view.setup))
            self._link.share("weights", view.weights)
        return Update(run.number, state, view)

    def _state(self, run: Run, ended: bool, leaving: bool, checking: bool) -> ReceiverState:
        session, observation = self._session, run.observation
        log = tuple(session.log.popleft() for _ in range(len(session.log)))
        self._link.share("inputs", inputs := session.inputs)
        name, opened = run.opening.name, session.first.observation is not None
        asked, refusal = run.opening.source, session.refusal
        refused = refusal[0] if refusal else None
        if observation is not None and (own := observation.controller.refusal):
            refusal = max(own, refusal or own, key=lambda each: each[1])
        state = ReceiverState(
            name,
            self._received,
            *health(run, leaving),
            log,
            inputs,
            ended,
            opened,
            str(asked.inputs[0]) if isinstance(asked, Setup) and asked.inputs else None,
            None if isinstance(asked, Setup) else asked,
            run.finished,
            refused,
            refusal,
            busy=(checking or leaving) and not ended,
        )
        if observation is None:
            return state
        source, sync = observation.source, observation.sync
        # Read before the settings, which are then at least as new as the last command.
        busy = state.busy or observation.controller.activity is not None
        return replace(
            state,
            running=not (run.finished or run.finishing or leaving),
            busy=busy,
            setup=self._shared("settings", observation.setup),
            info=replace(source.info, links=None),
            has_noise_switch=source.has_noise_switch if source.info.controllable else None,
            player=source.playback,
            emitters=source.emitter_positions,
            recording=observation.products.recording is not None,
            calibration_outcome=sync.outcome.notice if sync.outcome else None,
            radar=observation.products.radar_view(),
            fringes=observation.products.fringe_view(),
            switching=observation.controller.switcher.setting,
        )

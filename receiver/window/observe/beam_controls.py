"""The controls of the beam on view."""

import math
from collections.abc import Callable
from typing import Any, get_args

from PySide6.QtWidgets import QPushButton

from dsp.sky.targets import TARGETS
from receiver.observation.commands import RemoveBeam, SetBeam
from receiver.server.messages import ReceiverState
from receiver.station.beam import Beam, BeamMethod
from receiver.station.tables import MAX_BEAMS
from receiver.window.monitor.analysis import Analysis
from receiver.window.monitor.response import Sky
from receiver.window.observe.controls import Group, Send
from receiver.window.widgets.fields import Choice, NumberField
from receiver.window.widgets.panel import Readout
from receiver.window.widgets.quantities import (
    DECIBELS,
    DEGREES,
    KHZ,
    METRES,
    MHZ,
    RIGHT_ASCENSION,
    Unit,
)

_HELD, _SOURCE = "nothing", "RA and Dec"
_NAMED = {str(target): name for name, target in TARGETS.items()}


class BeamControls(Group):
    def __init__(
        self, send: Send, choose: Callable[..., None], analysis: Callable[[], Analysis]
    ) -> None:
        super().__init__("Beam")
        self._send, self._choose, self._analysis = send, choose, analysis
        self.selected = ""
        self._beams: dict[str, Beam] = {}
        self.name = Choice(self.select)
        self.name.setMaxVisibleItems(20)
        self.track = Choice(self._track, (_HELD, *_NAMED, _SOURCE))
        self.ra = NumberField(RIGHT_ASCENSION, 0, 360, self._track_source, digits=4, value=0)
        self.ra.setToolTip("In degrees, or in hours as 23:23:24 or 23h23m24s.")
        self.dec = NumberField(DEGREES, -90, 90, self._track_source, digits=4, value=0)
        self.steer = NumberField(DEGREES, -90, 90, self.steer_to, digits=2)
        self.steer.setPlaceholderText("out of reach")
        self.tilt = NumberField(DEGREES, -90, 90, lambda deg: self.set(tilt_deg=deg), digits=2)
        self.beam_width = NumberField(DEGREES, 0.01, 90, lambda w: self.set(hpbw_deg=w), digits=2)
        for label, field in (
            ("Shown", self.name),
            ("Track", self.track),
            ("RA", self.ra),
            ("Dec", self.dec),
            ("Steer", self.steer),
            ("Tilt", self.tilt),
            ("Width", self.beam_width),
        ):
            self.add_row(label, field)
        self.pointing = Readout(2)
        self.add_row(None, self.pointing)

        self.design = design = Group("Beam design", folded=True)
        """The expert's controls, which the page lays out below."""
        self.method = Choice(lambda method: self.set(method=method), get_args(BeamMethod))
        self.main_lobe = Choice(lambda lobe: self.set(main_lobe=lobe), ("smooth", "fringes"))
        self.loss = self._optional("max_snr_loss_db", DECIBELS, 40, "automatic")
        self.frequency = self._optional("frequency_hz", MHZ, 1e13, "centre")
        self.frequency.step = 1e3
        self.bandwidth = self._optional("bandwidth_hz", KHZ, 1e11, "full")
        self.distance = self._optional("distance_m", METRES, 1e12, "far")
        self.add, self.remove = QPushButton("Add beam"), QPushButton("Remove")
        self.add.clicked.connect(self._add)
        self.remove.clicked.connect(lambda: send(RemoveBeam(self.selected)))
        for label, field in (
            ("Method", self.method),
            ("Main lobe", self.main_lobe),
            ("SNR loss", self.loss),
            ("Frequency", self.frequency),
            ("Bandwidth", self.bandwidth),
            ("Distance", self.distance),
        ):
            design.add_row(label, field)
        design.add_row(None, self.add, self.remove)
        self._show_rows(Beam(), has_site=False, has_tilts=False)

    def _optional(self, key: str, unit: Unit, high: float, default: str) -> NumberField:
        field = NumberField(unit, 0, high, lambda v: self.set(**{key: v or None}), empty=default)
        field.setToolTip(f"Leave it empty for “{default}”.")
        return field

    def select(self, name: str) -> None:
        for group in (self, self.design):  # what was typed was meant for another beam
            for field in group.findChildren(NumberField):
                field.abandon()
        self.selected = name
        self._choose(beam=name)

    def select_next(self, step: int) -> None:
        if self.selected in (names := list(self._beams)):
            self.select(names[(names.index(self.selected) + step) % len(names)])

    def set(self, **keys: Any) -> None:
        if self.selected in self._beams:
            # Steering and width are changed by dragging, which must not wait for each design.
            draft = keys.keys() <= {"steer_deg", "tilt_deg", "hpbw_deg"}
            self._send(SetBeam(self.selected, keys, draft))

    def steer_to(self, steer_deg: float) -> None:
        """This ends any tracking, which the controls show at once."""
        self.steer.show_value(steer_deg)
        self.track.show_text(_HELD)
        self.set(steer_deg=steer_deg)

    def drag_to(self, steer_deg: float) -> None:
        """The pointer reports many moves within one step of the steering."""
        moved = steer_deg != self.steer.value() or self.track.currentText() != _HELD
        if moved and self.isEnabled():
            self.steer_to(steer_deg)

    def _track(self, what: str) -> None:
        if what in _NAMED:
            self.set(target=_NAMED[what])
        elif what == _HELD:
            self.steer_to(round(self.steer.value() or 0.0, 2))
        else:  # it begins with the place that the beam points at
            if (sky := self._analysis().sky) and sky.position:
                self.ra.show_value(round(float(sky.position.ra_deg), 4))
                self.dec.show_value(round(float(sky.position.dec_deg), 4))
            self._track_source()

    def _track_source(self, *_: object) -> None:
        self.set(ra_deg=self.ra.value(), dec_deg=self.dec.value())

    def _add(self) -> None:
        """A copy of the beam on view."""
        if self.selected in self._beams:
            taken = {name.casefold() for name in self._beams}
            name = next(f"beam{n}" for n in range(2, len(taken) + 3) if f"beam{n}" not in taken)
            keys = self._beams[self.selected].model_dump(exclude={"name"}, exclude_none=True)
            self._send(SetBeam(name, keys))
            self.select(name)

    def _show_rows(self, beam: Beam, has_site: bool, has_tilts: bool) -> None:
        self.show_row(self.tilt, has_tilts and not beam.tracked)
        self.show_row(self.name, len(self._beams) > 1)
        self.show_row(self.track, has_site)
        self.show_row(self.pointing, has_site)
        for field in (self.ra, self.dec):
            self.show_row(field, beam.ra_deg is not None)
        for control in (self.main_lobe, self.loss):
            self.design.show_row(control, beam.method == "designed")

    def show_pointing(self, sky: Sky | None) -> None:
        text = ""
        if sky is not None and (at := sky.position) is not None:
            text = f"RA {at.ra_deg:.2f}°, Dec {at.dec_deg:+z.2f}°\n"
            text += f"l {at.l_deg:.2f}°, b {at.b_deg:+z.2f}°"
        self.pointing.setText(text.replace("-", "−"))

    def follow(self, state: ReceiverState) -> None:
        assert state.setup is not None
        station, view = state.setup.station, self._analysis().view
        self._beams = {beam.name: beam for beam in station.beam}
        self.name.show_items(list(self._beams))
        if self.selected not in self._beams:
            self.select(station.beam[0].name)
        beam = self._beams[self.selected]
        self._show_rows(beam, station.site is not None, bool(station.geometry.feed_tilts_deg))
        self.name.show_text(beam.name)
        self.track.show_text(
            str(beam.tracked) if beam.target else _SOURCE if beam.tracked else _HELD
        )
        self.method.show_text(beam.method)
        self.main_lobe.show_text(beam.main_lobe)
        if beam.ra_deg is not None and beam.dec_deg is not None:
            self.ra.show_value(beam.ra_deg)
            self.dec.show_value(beam.dec_deg)
        if not beam.tracked:
            self.steer.show_value(beam.steer_deg)
        elif view is not None and view.beam == beam:
            steer_deg = view.steer_deg[beam.name]
            self.steer.show_value(None if math.isnan(steer_deg) else steer_deg)
        self.tilt.show_value(beam.tilt_deg)
        self.beam_width.show_value(beam.hpbw_deg)
        self.loss.show_value(beam.max_snr_loss_db)
        self.frequency.show_value(beam.frequency_hz)
        self.bandwidth.show_value(beam.bandwidth_hz)
        self.distance.show_value(beam.distance_m)
        self.add.setEnabled(len(self._beams) < MAX_BEAMS)
        self.remove.setEnabled(len(self._beams) > 1)

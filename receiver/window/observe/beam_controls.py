"""The controls of the beam on view."""

from collections.abc import Callable
from typing import Any, get_args

from PySide6.QtWidgets import QPushButton

from receiver.observation.commands import RemoveBeam, SetBeam
from receiver.server.messages import ReceiverState
from receiver.station.beam import Beam, BeamMethod
from receiver.station.tables import MAX_BEAMS
from receiver.window.monitor.analysis import Analysis
from receiver.window.observe.controls import Group, Send
from receiver.window.widgets.fields import Choice, Spin
from receiver.window.wording import CONTROLS

_HELD, _SUN, _SOURCE = "nothing", "the Sun", "RA and Dec"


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
        self.track = Choice(self._track, (_HELD, _SUN, _SOURCE))
        self.ra = Spin(0, 360, 4, "°", lambda _: self._track_source())
        self.dec = Spin(-90, 90, 4, "°", lambda _: self._track_source())
        self.steer = Spin(-90, 90, 2, "°", self.steer_to)
        self.beam_width = Spin(0.01, 90, 2, "°", lambda value: self.set(hpbw_deg=value))
        self.method = Choice(lambda method: self.set(method=method), get_args(BeamMethod))
        self.main_lobe = Choice(lambda lobe: self.set(main_lobe=lobe), ("smooth", "fringes"))
        self.loss = self._optional("max_snr_loss_db", 40, 1, "automatic")
        self.frequency = self._optional("frequency_hz", 1e7, 6, "centre")
        self.bandwidth = self._optional("bandwidth_hz", 1e8, 3, "full")
        self.add, self.remove = QPushButton("Add"), QPushButton("Remove")
        self.add.clicked.connect(self._add)
        self.remove.clicked.connect(lambda: send(RemoveBeam(self.selected)))
        for label, field in (
            ("Shown", self.name),
            ("Track", self.track),
            ("RA", self.ra),
            ("Dec", self.dec),
            ("Steer", self.steer),
            ("Width", self.beam_width),
            ("Method", self.method),
            ("Main lobe", self.main_lobe),
            ("SNR loss", self.loss),
            ("Frequency", self.frequency),
            ("Bandwidth", self.bandwidth),
        ):
            self.form.addRow(label, field)
        self.add_row(self.add, self.remove)
        self._show_rows(Beam(), has_site=False)

    def _optional(self, key: str, high: float, digits: int, default: str) -> Spin:
        """A field whose 0 leaves the key to its default."""
        _, unit, scale = CONTROLS[key]
        spin = Spin(0, high, digits, unit, lambda v: self.set(**{key: round(v * scale, 3) or None}))
        spin.setSpecialValueText(default)
        spin.setToolTip(f"Type 0 for “{default}”.")
        return spin

    def select(self, name: str) -> None:
        for spin in self.findChildren(Spin):  # what was typed was meant for another beam
            spin.abandon()
        self.selected = name
        self._choose(beam=name)

    def select_next(self, step: int) -> None:
        if self.selected in (names := list(self._beams)):
            self.select(names[(names.index(self.selected) + step) % len(names)])

    def set(self, **keys: Any) -> None:
        if self.selected in self._beams:
            # Steering and width are changed by dragging, which must not wait for each design.
            draft = keys.keys() <= {"steer_deg", "hpbw_deg"}
            self._send(SetBeam(self.selected, keys, draft))

    def steer_to(self, steer_deg: float) -> None:
        """This ends any tracking, which the controls show at once."""
        self.steer.show_value(steer_deg)
        self.track.show_text(_HELD)
        self.set(steer_deg=steer_deg)

    def drag_to(self, steer_deg: float) -> None:
        """The pointer reports many moves within one step of the steering."""
        if steer_deg != self.steer.value() or self.track.currentText() != _HELD:
            self.steer_to(steer_deg)

    def _track(self, what: str) -> None:
        if what == _SUN:
            self.set(target="sun")
        elif what == _HELD:
            self.steer_to(self.steer.value())
        else:  # it begins with the place that the beam points at
            if (sky := self._analysis().sky) and sky.position:
                self.ra.show_value(float(sky.position.ra_deg))
                self.dec.show_value(float(sky.position.dec_deg))
            self._track_source()

    def _track_source(self) -> None:
        self.set(ra_deg=self.ra.value(), dec_deg=self.dec.value())

    def _add(self) -> None:
        """A copy of the beam on view."""
        if self.selected in self._beams:
            taken = {name.casefold() for name in self._beams}
            name = next(f"beam{n}" for n in range(2, len(taken) + 3) if f"beam{n}" not in taken)
            keys = self._beams[self.selected].model_dump(exclude={"name"}, exclude_none=True)
            self._send(SetBeam(name, keys))
            self.select(name)

    def _show_rows(self, beam: Beam, has_site: bool) -> None:
        designed, source = beam.method == "designed", beam.ra_deg is not None
        rows = self.track, self.ra, self.dec, self.main_lobe, self.loss
        for field, shown in zip(rows, (has_site, source, source, designed, designed), strict=True):
            if self.form.isRowVisible(field) != shown:
                self.form.setRowVisible(field, shown)

    def follow(self, state: ReceiverState) -> None:
        assert state.setup is not None
        station, view = state.setup.station, self._analysis().view
        self._beams = {beam.name: beam for beam in station.beam}
        self.name.show_items(list(self._beams))
        if self.selected not in self._beams:
            self.select(station.beam[0].name)
        beam = self._beams[self.selected]
        self._show_rows(beam, station.site is not None)
        self.name.show_text(beam.name)
        self.track.show_text(_SUN if beam.target else _SOURCE if beam.tracked else _HELD)
        self.method.show_text(beam.method)
        self.main_lobe.show_text(beam.main_lobe)
        if beam.ra_deg is not None and beam.dec_deg is not None:
            self.ra.show_value(beam.ra_deg)
            self.dec.show_value(beam.dec_deg)
        if not beam.tracked:
            self.steer.show_value(beam.steer_deg)
        elif view is not None and view.beam == beam:
            self.steer.show_value(view.steer_deg[beam.name])
        self.beam_width.show_value(beam.hpbw_deg)
        self.loss.show_value(beam.max_snr_loss_db or 0)
        self.frequency.show_value((beam.frequency_hz or 0) / 1e6, 0.001)
        self.bandwidth.show_value((beam.bandwidth_hz or 0) / 1e3)
        self.add.setEnabled(len(self._beams) < MAX_BEAMS)
        self.remove.setEnabled(len(self._beams) > 1)

"""The panels, laid out between splitters."""

from collections.abc import Callable

from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtWidgets import QPlainTextEdit, QSplitter, QStackedWidget, QTabWidget, QWidget

from dsp.notices import Notice
from receiver.products.visibilities.view import FringeView
from receiver.window.monitor.analysis import Analysis
from receiver.window.monitor.directions import Directions
from receiver.window.observe.directions import DirectionsPanel
from receiver.window.observe.feeds import DelaysPanel, FeedsPanel, FeedSpectrumPanel, delays_differ
from receiver.window.observe.fringes import FringesPanel
from receiver.window.observe.power import BeamsPanel, PowerPanel
from receiver.window.observe.response import ResponsePanel
from receiver.window.observe.spectrum import SpectrumPanel
from receiver.window.observe.sphere import SpherePanel
from receiver.window.widgets.panel import Panel, switch

_LOG_LINES = 5000
_GAP = 6


def _column(*widgets: QWidget) -> QSplitter:
    splitter = QSplitter(Qt.Orientation.Vertical)
    splitter.setHandleWidth(_GAP)
    for widget in widgets:
        splitter.addWidget(widget)
    return splitter


class Dashboard(QSplitter):
    def __init__(
        self,
        choose: Callable[..., None],
        steer: Callable[[float], None],
        select: Callable[[str], None],
    ) -> None:
        super().__init__()
        self._choose = choose
        self.response, self.directions = ResponsePanel(steer), DirectionsPanel(choose)
        self.spectrum, self.power = SpectrumPanel(choose), PowerPanel(choose)
        self.feeds, self.feed = FeedsPanel(self._pick), FeedSpectrumPanel(self._pick)
        self.delays, self.beams = DelaysPanel(), BeamsPanel(select)
        self.fringes = FringesPanel()
        self.log = QPlainTextEdit()
        self.log.setReadOnly(True)
        self.log.setTabChangesFocus(True)
        self.log.setMaximumBlockCount(_LOG_LINES)
        self.tabs = QTabWidget()
        for panel in (self.power, self.feeds, self.feed, self.beams, self.delays, self.fringes):
            self.tabs.addTab(panel, panel.title)
            panel.heading.hide()
        self.tabs.addTab(self.log, "Log")
        self.sphere, self._patterns = SpherePanel(), QStackedWidget()
        self.show_sphere = switch("Sphere", "Show the response over the whole sphere.")
        self.response.header.addWidget(self.show_sphere)
        for pattern, button in ((self.response, self.show_sphere), (self.sphere, self.sphere.back)):
            self._patterns.addWidget(pattern)
            button.toggled.connect(self._use_sphere)
        self.left = _column(self._patterns, self.directions)
        self.right = _column(self.spectrum, self.tabs)
        self.setHandleWidth(_GAP)
        self.addWidget(self.left)
        self.addWidget(self.right)
        self.reset()
        self.frames = 0
        """How often the spectrum has been painted with new samples."""
        self._unpainted, self._references_lost = False, 0
        self.spectrum.canvas.viewport().installEventFilter(self)

    @property
    def panels(self) -> tuple[Panel, ...]:
        return (
            self.response,
            self.directions,
            self.spectrum,
            self.power,
            self.feeds,
            self.feed,
            self.delays,
            self.beams,
        )

    def reset(self) -> None:
        self.setSizes([5300, 5700])
        self.left.setSizes([3900, 2200])
        self.right.setSizes([4300, 1800])

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Paint and self._unpainted:
            self._unpainted = False
            self.frames += 1
        return False

    def _use_sphere(self, shown: bool) -> None:
        for button in (self.show_sphere, self.sphere.back):
            button.setChecked(shown)
        self.sphere.clear()
        self._patterns.setCurrentIndex(shown)
        self._choose(sphere=shown)

    def _pick(self, channel: int) -> None:
        self._choose(channel=channel)
        self.tabs.setCurrentWidget(self.feed)

    def clear(self) -> None:
        """Leave nothing of one stream to be taken for the next."""
        self._references_lost = 0
        self.spectrum.reference.setChecked(False)
        for panel in (*self.panels, self.sphere, self.fringes):
            panel.clear()

    def follow(self, analysis: Analysis, *, hidden_too: bool = False) -> None:
        if (view := analysis.view) is None:
            return
        sky, spectrum, directions = analysis.sky, analysis.spectrum, analysis.directions
        self.response.follow(analysis.response)
        self.sphere.offer(analysis.sphere)
        self.response.show_surroundings(view.beam.name, view.steer_deg, sky)
        if isinstance(spectrum, Notice):
            self.spectrum.clear()  # or the last one would pass for that of this beam and tuning
            self.spectrum.figures.setText(spectrum)
        elif spectrum is not None:
            before = self.spectrum.shown
            self.spectrum.offer(spectrum)
            self._unpainted |= before is None or before.time_s != spectrum.time_s
            self.spectrum.show_age(view.stream_s - spectrum.time_s)
            lsrk_km_s = float(sky.position.lsrk_km_s) if sky and sky.position else None
            self.spectrum.show_velocities(lsrk_km_s)
        if analysis.references_lost > self._references_lost:
            self._references_lost = analysis.references_lost
            self.spectrum.reference.setChecked(False)
        self.directions.offer(directions)
        age_s = view.stream_s - directions.time_s if isinstance(directions, Directions) else None
        self.directions.show_age(age_s, matters=self.directions.moving)
        self.power.show_latest(analysis.latest_power)
        self.beams.selected = view.beam.name
        for panel, snapshot in (
            (self.power, analysis.power),
            (self.feeds, analysis.feeds),
            (self.feed, analysis.feeds),
            (self.beams, analysis.beam_powers),
        ):
            if hidden_too or panel.isVisible():
                panel.offer(snapshot)
                panel.show_age(view.stream_s - analysis.feeds.time_s if analysis.feeds else None)
        if hidden_too or self.delays.isVisible():
            self.delays.follow(view)
        if self.left.isHidden() != view.setup.formed:
            self.left.setHidden(view.setup.formed)
        for panel in (self.feeds, self.feed):
            self._show_tab(panel, not view.setup.formed)
        self._show_tab(self.beams, len(view.steer_deg) > 1)
        in_a_row = view.setup.geometry.in_plane(0)
        self._show_tab(self.delays, view.on_target and in_a_row and delays_differ(view.weights))
        dead = len(analysis.feeds.dead) if analysis.feeds else 0
        title = self.feeds.title + f": ✖ {dead} dead" * bool(dead)
        if self.tabs.tabText(place := self.tabs.indexOf(self.feeds)) != title:
            self.tabs.setTabText(place, title)

    def show_fringes(self, view: FringeView | None, possible: bool) -> None:
        self._show_tab(self.fringes, possible)
        shown = self.fringes.shown
        if shown and view is None:
            self.fringes.clear()
        elif view and self.fringes.isVisible() and not (shown and shown.rows == view.rows):
            self.fringes.offer(view)

    def _show_tab(self, panel: Panel, says_something: bool) -> None:
        if self.tabs.isTabVisible(place := self.tabs.indexOf(panel)) != says_something:
            if self.tabs.currentWidget() is panel:
                self.tabs.setCurrentIndex(0)
            self.tabs.setTabVisible(place, says_something)

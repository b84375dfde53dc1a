"""The panels, laid out between splitters."""

from collections.abc import Callable

from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtWidgets import QPlainTextEdit, QSplitter, QTabWidget, QWidget

from receiver.window.monitor.analysis import Analysis
from receiver.window.monitor.directions import Directions
from receiver.window.observe.calibration import CalibrationView
from receiver.window.observe.directions import DirectionsPanel
from receiver.window.observe.feeds import DelaysPanel, FeedsPanel, FeedSpectrumPanel
from receiver.window.observe.power import BeamsPanel, PowerPanel
from receiver.window.observe.response import ResponsePanel
from receiver.window.observe.spectrum import SpectrumPanel
from receiver.window.widgets.panel import Panel

_LOG_LINES = 5000


def _column(*widgets: QWidget) -> QSplitter:
    splitter = QSplitter(Qt.Orientation.Vertical)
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
        self.feeds, self.feed = FeedsPanel(self._pick), FeedSpectrumPanel()
        self.delays, self.calibration = DelaysPanel(), CalibrationView()
        self.beams = BeamsPanel(select)
        self.log = QPlainTextEdit()
        self.log.setReadOnly(True)
        self.log.setMaximumBlockCount(_LOG_LINES)
        self.tabs = QTabWidget()
        self.tabs.setDocumentMode(True)
        for widget, title in (
            (self.delays, "Delays"),
            (self.beams, "Beams"),
            (self.feed, "Feed spectrum"),
            (self.calibration, "Calibration"),
            (self.log, "Log"),
        ):
            self.tabs.addTab(widget, title)
        self.left = _column(self.response, self.directions, self.feeds)
        self.right = _column(self.spectrum, self.power, self.tabs)
        self.addWidget(self.left)
        self.addWidget(self.right)
        self.reset()
        self.frames = 0
        """How often the spectrum has been painted with new samples."""
        self._unpainted = False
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
        self.setSizes([5400, 5200])
        self.left.setSizes([2750, 2500, 1200])
        self.right.setSizes([3350, 1350, 1800])

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Paint and self._unpainted:
            self._unpainted = False
            self.frames += 1
        return False

    def _pick(self, channel: int) -> None:
        self._choose(channel=channel)
        self.tabs.setCurrentWidget(self.feed)

    def clear(self) -> None:
        """Leave nothing of one stream to be taken for the next."""
        self.spectrum.reference.setChecked(False)
        for panel in self.panels:
            panel.clear()

    def follow(self, analysis: Analysis, *, hidden_too: bool = False) -> None:
        if (view := analysis.view) is None:
            return
        sky, spectrum, directions = analysis.sky, analysis.spectrum, analysis.directions
        self.response.follow(analysis.response)
        self.response.show_surroundings(view.beam.name, view.steer_deg, sky)
        if isinstance(spectrum, str):
            self.spectrum.clear()  # or the last one would pass for that of this beam and tuning
            self.spectrum.figures.setText(spectrum)
        elif spectrum is not None:
            before = self.spectrum.shown
            self.spectrum.offer(spectrum)
            self._unpainted |= before is None or before.time_s != spectrum.time_s
            self.spectrum.show_age(view.stream_s - spectrum.time_s)
            lsrk_km_s = float(sky.position.lsrk_km_s) if sky and sky.position else None
            self.spectrum.show_velocities(lsrk_km_s)
        self.directions.offer(directions)
        age_s = view.stream_s - directions.time_s if isinstance(directions, Directions) else None
        self.directions.show_age(age_s, matters=self.directions.moving)
        self.power.offer(analysis.power)
        self.power.show_latest(analysis.beam_powers or (), view.beam.name)
        self.feeds.offer(analysis.feeds)
        for panel in (self.power, self.feeds, self.feed):
            panel.show_age(view.stream_s - analysis.feeds.time_s if analysis.feeds else None)
        self.beams.selected = view.beam.name
        if hidden_too or self.beams.isVisible():
            self.beams.offer(analysis.beam_powers)
        if hidden_too or self.feed.isVisible():
            self.feed.offer(analysis.feeds)
        if hidden_too or self.delays.isVisible():
            self.delays.follow(view)

"""The panels, laid out between splitters."""

from collections.abc import Callable

from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtWidgets import QPlainTextEdit, QSplitter, QTabWidget, QWidget

from receiver.monitor.monitor import Monitor
from receiver.window.calibration import CalibrationView
from receiver.window.directions import DirectionsPanel
from receiver.window.feeds import DelaysPanel, FeedsPanel, FeedSpectrumPanel
from receiver.window.panel import Panel
from receiver.window.response import ResponsePanel
from receiver.window.spectrum import PowerPanel, SpectrumPanel

_LOG_LINES = 5000


def _column(*widgets: QWidget) -> QSplitter:
    splitter = QSplitter(Qt.Orientation.Vertical)
    for widget in widgets:
        splitter.addWidget(widget)
    return splitter


class Board(QSplitter):
    def __init__(
        self,
        choose: Callable[..., None],
        steer: Callable[[float], None],
        clear_peak: Callable[[], None],
    ) -> None:
        super().__init__()
        self._choose = choose
        self.response, self.directions = ResponsePanel(steer), DirectionsPanel(choose)
        self.spectrum, self.power = SpectrumPanel(choose, clear_peak), PowerPanel(choose)
        self.feeds, self.feed = FeedsPanel(self._pick), FeedSpectrumPanel()
        self.delays, self.calibration = DelaysPanel(), CalibrationView()
        self.log = QPlainTextEdit()
        self.log.setReadOnly(True)
        self.log.setMaximumBlockCount(_LOG_LINES)
        self.tabs = QTabWidget()
        self.tabs.setDocumentMode(True)
        for widget, title in (
            (self.delays, "Delays"),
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
        )

    def reset(self) -> None:
        self.setSizes([5400, 5200])
        self.left.setSizes([2700, 2450, 1300])
        self.right.setSizes([3150, 1450, 1900])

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
        for panel in self.panels:
            panel.clear()

    def follow(self, monitor: Monitor) -> None:
        self.response.offer(monitor.response)
        if isinstance(spectrum := monitor.spectrum, str):
            self.spectrum.clear()  # or the last one would pass for that of this beam and tuning
            self.spectrum.figures.setText(spectrum)
        else:
            self._unpainted |= self.spectrum.offer(spectrum)
        self.directions.offer(monitor.directions)
        self.power.offer(monitor.power)
        self.feeds.offer(monitor.feeds)
        self.feed.offer(monitor.feeds)
        self.delays.follow(monitor)

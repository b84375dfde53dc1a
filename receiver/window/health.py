"""The strip of health indicators, and the banner that says what to do."""

from collections.abc import Iterable, Sequence

from PySide6.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QWidget

from dsp.notices import Notice
from receiver.server.messages import Grade, Indicator
from receiver.window.widgets import theme
from receiver.window.widgets.panel import plain_label, shortened
from receiver.window.wording import in_controls

_COLOURS = {
    Grade.GOOD: (theme.GROUND, theme.BLUE),
    Grade.IDLE: (theme.GROUND, "#a4acb6"),
    Grade.DOUBTFUL: (theme.YELLOW, "black"),
    Grade.BAD: (theme.RED, "black"),
}
_INDICATORS = 10
_PADDING = 8
_BANNER_LINES = 3
_BANNER_CHARACTERS = 600


class HealthStrip(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.labels = [plain_label() for _ in range(_INDICATORS)]
        self._grades: dict[QLabel, Grade] = {}
        self.notices: list[Notice] = []
        self.banner = plain_label()
        """The window lays it out."""
        self.banner.setWordWrap(True)
        self.banner.setStyleSheet(
            f"background: #4a2a10; border-left: 4px solid {theme.RED}; padding: 3px"
        )
        self.banner.hide()
        row = QHBoxLayout(self)
        row.setContentsMargins(4, 3, 4, 0)
        for label in self.labels:
            row.addWidget(label)
        row.addStretch()
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def _fitting(self, indicators: Sequence[Indicator]) -> list[Indicator]:
        """None is clipped. Where there is too little room, the reassuring ones are left out."""
        kept, spare = (
            list(indicators),
            [s for s in indicators[1:] if s.grade in (Grade.GOOD, Grade.IDLE)],
        )
        width = self.fontMetrics().horizontalAdvance
        while spare and sum(width(f"✔ {s.text}") + 4 * _PADDING for s in kept) > self.width():
            kept.remove(spare.pop())
        return kept

    def follow(self, indicators: Sequence[Indicator], notices: Iterable[Notice | None]) -> None:
        found = self._fitting(indicators)
        for number, label in enumerate(self.labels):
            label.setVisible(number < len(found))
        for label, indicator in zip(self.labels, found, strict=False):
            label.setText(f"{indicator.grade.value} {indicator.text}")
            if self._grades.get(label) != indicator.grade:
                self._grades[label] = indicator.grade
                style = "background: {}; color: {}; padding: 3px {}px; border-radius: 3px"
                label.setStyleSheet(style.format(*_COLOURS[indicator.grade], _PADDING))
        self.notices = [notice for notice in dict.fromkeys(notices) if notice]
        lines = [in_controls(notice) for notice in self.notices]
        shown = (shortened(line, _BANNER_CHARACTERS) for line in lines[:_BANNER_LINES])
        self.banner.setText("\n".join(shown))
        self.banner.setVisible(bool(lines))

"""The strip of health indicators, and the banner that says what to do."""

from collections.abc import Iterable, Sequence

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QLabel, QPushButton, QSizePolicy, QWidget

from dsp.notices import Level, Notice
from receiver.server.messages import Grade, Indicator
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Readout, shortened
from receiver.window.widgets.theme import plain_label, styled
from receiver.window.wording import in_controls

_COLOURS = {
    Grade.GOOD: (theme.GROUND, theme.GREEN),
    Grade.IDLE: (theme.GROUND, theme.MUTED),
    Grade.DOUBTFUL: (theme.YELLOW, "black"),
    Grade.BAD: (theme.RED, "black"),
}
_INDICATORS = 12
_PADDING = 8
_BANNER_LINES = 3
_BANNER_CHARACTERS = 600


class HealthStrip(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.labels = [plain_label() for _ in range(_INDICATORS)]
        self._grades: dict[QLabel, Grade] = {}
        self.latest = Readout(colour=theme.FAINT)
        """The log's last line."""
        self.latest.alignment = Qt.AlignmentFlag.AlignRight
        row = QHBoxLayout(self)
        row.setContentsMargins(8, 5, 10, 5)
        row.setSpacing(4)
        for label in self.labels:
            label.hide()
            row.addWidget(label)
        row.addWidget(self.latest, 1)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setFixedHeight(self.fontMetrics().height() + 16)

    def _fitting(self, indicators: Sequence[Indicator]) -> list[Indicator]:
        """None is clipped. Where there is too little room, the reassuring ones are left out."""
        kept, width = list(indicators), self.fontMetrics().horizontalAdvance
        spare = [each for each in kept[1:] if each.grade in (Grade.GOOD, Grade.IDLE)]
        while spare and sum(width(f"✔ {each.text}") + 4 * _PADDING for each in kept) > self.width():
            kept.remove(spare.pop())
        return kept

    def follow(self, indicators: Sequence[Indicator]) -> None:
        found = self._fitting(indicators)
        for number, label in enumerate(self.labels):
            label.setVisible(number < len(found))
        for label, indicator in zip(self.labels, found, strict=False):
            label.setText(f"{indicator.grade.value} {indicator.text}")
            if self._grades.get(label) != indicator.grade:
                self._grades[label] = indicator.grade
                style = "background: {}; color: {}; padding: 3px {}px; border-radius: 4px"
                label.setStyleSheet(style.format(*_COLOURS[indicator.grade], _PADDING))


def _subject(notice: Notice) -> object:
    """What stays the same while a notice's numbers change."""
    return notice.code, notice.key


class Banner(QFrame):
    """The notices that call for action. One that is dismissed returns only if it recurs."""

    def __init__(self) -> None:
        super().__init__()
        self.notices: list[Notice] = []
        """Those on view."""
        self._offered: list[Notice] = []
        self._dismissed: set[object] = set()
        self._label, self._colour = plain_label(wrap=True), ""
        self._label.setMinimumWidth(1)
        self.close_button = styled(QPushButton("Dismiss"), "quiet")
        self.close_button.clicked.connect(self.dismiss)
        row = QHBoxLayout(self)
        row.setContentsMargins(10, 3, 6, 3)
        row.addWidget(self._label, 1)
        row.addWidget(self.close_button)
        self.hide()

    def text(self) -> str:
        return self._label.text()

    def dismiss(self) -> None:
        self._dismissed.update(map(_subject, self.notices))
        self.follow(self._offered)

    def renew(self, notice: Notice) -> None:
        """It has happened again, so an earlier dismissal does not hold."""
        self._dismissed.discard(_subject(notice))

    def follow(self, notices: Iterable[Notice | None]) -> None:
        self._offered = [notice for notice in dict.fromkeys(notices) if notice]
        self._dismissed &= set(map(_subject, self._offered))
        wanted = [notice for notice in self._offered if _subject(notice) not in self._dismissed]
        self.notices = wanted[:_BANNER_LINES]
        lines = (shortened(in_controls(notice), _BANNER_CHARACTERS) for notice in self.notices)
        self._label.setText("\n".join(lines))
        levels = {notice.level for notice in self.notices}
        colour = (
            theme.RED
            if Level.ERROR in levels
            else theme.YELLOW
            if Level.WARNING in levels
            else theme.BLUE
        )
        if colour != self._colour:
            self._colour = colour
            self.setStyleSheet(
                f"Banner {{ background: {theme.RAISED}; border-left: 4px solid {colour}; "
                "border-radius: 4px; margin: 5px 8px 0 8px }"
            )
        self.setVisible(bool(self.notices))

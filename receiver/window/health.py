"""The strip of health signs, and the banner that says what to do."""

from PySide6.QtWidgets import QHBoxLayout, QLabel, QWidget

from dsp.errors import explain
from receiver.monitor.health import Grade, Sign, signs, span_text
from receiver.window import theme
from receiver.window.panel import plain_label, shortened
from receiver.window.runner import Runner

_COLOURS = {
    Grade.GOOD: (theme.GROUND, theme.BLUE),
    Grade.IDLE: (theme.GROUND, "#a4acb6"),
    Grade.DOUBTFUL: (theme.YELLOW, "black"),
    Grade.BAD: (theme.RED, "black"),
}
_SIGNS = 7
_BANNER_LINES = 3
_BANNER_CHARACTERS = 600


def _state(runner: Runner) -> Sign:
    observation = runner.observation
    if runner.activity is not None:
        return Sign(Grade.DOUBTFUL, runner.activity)
    if runner.finished or observation is None:
        return Sign(
            Grade.BAD if runner.error else Grade.IDLE, "Stopped" if runner.error else "Finished"
        )
    if source := observation.player:
        if source.paused or source.position_s >= source.length_s:
            return Sign(Grade.IDLE, "Paused" if source.paused else "At the end")
        return Sign(Grade.GOOD, "Replaying")
    if observation.radio and observation.radio.trouble:
        return Sign(Grade.BAD, "Reconnecting…")
    what = "Receiving" if observation.setup.station.radios else "Simulating"
    return Sign(Grade.GOOD, f"{what}, {span_text(observation.status.stream_s)}")


class HealthStrip(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.labels = [plain_label() for _ in range(_SIGNS)]
        self._grades: dict[QLabel, Grade] = {}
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
            label.setMinimumWidth(1)
            row.addWidget(label)
        row.addStretch()

    def follow(self, runner: Runner) -> None:
        found, advice = [_state(runner)], [runner.error and explain(runner.error), runner.refusal]
        if runner.observation is not None and runner.monitor is not None:
            feeds = runner.monitor.feeds
            more, further = signs(runner.observation, feeds.clipping if feeds else ())
            found += more
            advice += [runner.monitor.trouble, *further]
        for number, label in enumerate(self.labels):
            label.setVisible(number < len(found))
        for label, sign in zip(self.labels, found, strict=False):
            label.setText(f"{sign.grade.value} {sign.text}")
            if self._grades.get(label) != sign.grade:
                self._grades[label] = sign.grade
                style = "background: {}; color: {}; padding: 3px 8px; border-radius: 3px"
                label.setStyleSheet(style.format(*_COLOURS[sign.grade]))
        lines = [str(line) for line in dict.fromkeys(advice) if line]
        shown = (shortened(line, _BANNER_CHARACTERS) for line in lines[:_BANNER_LINES])
        self.banner.setText("\n".join(shown))
        self.banner.setVisible(bool(lines))

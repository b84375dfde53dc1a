"""Input widgets that show the value in force without disturbing what the user is doing."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from PySide6.QtCore import QEvent, QPoint, Qt, QTimer
from PySide6.QtGui import QFocusEvent, QHideEvent, QKeyEvent, QMouseEvent, QWheelEvent
from PySide6.QtWidgets import QComboBox, QLabel, QLineEdit, QSlider, QStyle

from dsp.errors import InputError
from receiver.window.widgets.quantities import PLAIN, Unit, parse
from receiver.window.widgets.theme import plain_label, restyle

_STEPS = {Qt.Key.Key_Up: 1, Qt.Key.Key_Down: -1, Qt.Key.Key_PageUp: 10, Qt.Key.Key_PageDown: -10}
_WHEEL_STEP = 120


class NumberField(QLineEdit):
    """A number with a unit. It applies on Enter or on leaving, and Esc drops what was typed.

    Text that cannot be read, or is out of range, stays in the field, outlined, with the reason
    below it. Values are in the base unit, so a field that shows MHz takes and gives hertz.
    """

    def __init__(
        self,
        unit: Unit = PLAIN,
        low: float = -math.inf,
        high: float = math.inf,
        changed: Callable[[Any], object] = lambda value: None,
        *,
        digits: int | None = None,
        step: float | None = None,
        empty: str | None = None,
        value: float | None = None,
    ) -> None:
        """`changed` is told only of the user's own changes. `digits=0` demands a whole number.

        With `empty`, which says what that means, the field may be left empty and then gives None.
        """
        super().__init__()
        self.unit, self._low, self._high, self._changed = unit, low, high, changed
        self._digits, self._empty, self._value = digits, empty, value
        self.step = step or unit.scale
        self.refusal: InputError | None = None
        """Why the text in the field is not in force."""
        self._typing, self._turned = False, 0
        self._reason: QLabel | None = None
        self.setPlaceholderText(empty or "")
        self.setMinimumWidth(60)
        self.textEdited.connect(self._typed)
        self.abandon()

    def value(self) -> Any:
        """The value in force, or None. A form calls `read` instead."""
        return self._value

    def read(self) -> Any:
        """Apply what has been typed and give the value, or raise why the text is refused."""
        self._apply()
        if self.refusal is not None:
            self.setFocus()
            raise self.refusal
        return self._value

    def show_value(self, value: Any) -> None:
        """Whatever the user is typing stays."""
        self._value = value
        if not self._typing:
            self._write()

    def abandon(self) -> None:
        """Drop what has been typed."""
        self._typing = False
        self._refuse(None)
        self._write()

    def step_by(self, steps: int) -> None:
        self._apply()
        if self.isEnabled() and self.refusal is None and self._value is not None:
            stepped = round(self._value + steps * self._step_size(), 9)
            self._take(min(max(stepped, self._low), self._high))

    def _step_size(self) -> float:
        return self.step

    def _text(self, value: float) -> str:
        return self.unit.text(value, self._digits)

    def _write(self) -> None:
        if (text := "" if self._value is None else self._text(self._value)) != self.text():
            selected, from_end = self.hasSelectedText(), len(self.text()) - self.cursorPosition()
            self.setText(text)
            self.setCursorPosition(len(text) - from_end if self.hasFocus() else 0)
            if selected:  # the next key is meant to replace the value
                self.selectAll()

    def _typed(self) -> None:
        self._typing = True
        self._refuse(None)

    def _parsed(self, text: str) -> float | None:
        if self._empty is not None and text.lower() in ("", self._empty.lower()):
            return None
        unit, value = self.unit, parse(text, self.unit)
        if not self._low <= value <= self._high:
            low, high = unit.text(self._low), unit.text(self._high)
            wanted = f"{low} or more" if self._high == math.inf else f"{low} to {high}"
            raise InputError(
                f"{unit.text(value)} is out of range. Give {wanted}.", code="out_of_range"
            )
        if self._digits == 0 and unit.scale == 1:
            if value % 1:
                raise InputError(f"{value:g} is not a whole number. Give one.", code="not_whole")
            return int(value)
        return value

    def _apply(self) -> None:
        # The value on show may be typed on purpose, as to hold a tracking beam where it is.
        if self._typing:
            try:
                value = self._parsed(self.text().strip())
            except InputError as error:
                self._refuse(error)
            else:
                self._take(value)

    def _take(self, value: float | None) -> None:
        self._value = value
        self.abandon()
        self._changed(value)

    def _refuse(self, error: InputError | None) -> None:
        self.refusal = error
        restyle(self, "refused", error is not None)
        self._show_reason(error is not None and self.isVisible())

    def _show_reason(self, shown: bool) -> None:
        if self._reason is not None:
            self._reason.hide()
            self._reason.deleteLater()
            self._reason = None
        if shown:
            # It lies over the window, since a row of its own would move the fields below it.
            window, self._reason = self.window(), plain_label(str(self.refusal), "refusal")
            self._reason.setParent(window)
            self._reason.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
            self._reason.adjustSize()
            corner, size = self.mapTo(window, QPoint(0, self.height() + 2)), self._reason.size()
            x = max(min(corner.x(), window.width() - size.width()), 0)
            fits = corner.y() + size.height() <= window.height()
            self._reason.move(x, corner.y() - (0 if fits else self.height() + size.height() + 4))
            self._reason.show()

    def event(self, event: QEvent) -> bool:
        # A dialog or a menu's shortcut must not take the Esc that drops typed text.
        escape = isinstance(event, QKeyEvent) and event.key() == Qt.Key.Key_Escape
        if escape and event.type() == QEvent.Type.ShortcutOverride and self._typing:
            event.accept()
            return True
        return super().event(event)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        key = Qt.Key(event.key())
        if key == Qt.Key.Key_Escape and self._typing:
            self.abandon()
        elif key in _STEPS:
            self.step_by(_STEPS[key])
        elif key in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            self._apply()
            if self.refusal is None:
                self.selectAll()
                event.ignore()  # which leaves it to a dialog's default button
        else:
            super().keyPressEvent(event)

    def focusInEvent(self, event: QFocusEvent) -> None:
        super().focusInEvent(event)
        self._show_reason(self.refusal is not None)
        if event.reason() == Qt.FocusReason.MouseFocusReason:
            QTimer.singleShot(0, self, self._clicked_into)

    def _clicked_into(self) -> None:
        if self.hasFocus() and not self._typing:
            self.selectAll()

    def focusOutEvent(self, event: QFocusEvent) -> None:
        # Half a number must not apply because another program came to the front.
        reasons = Qt.FocusReason.ActiveWindowFocusReason, Qt.FocusReason.PopupFocusReason
        if event.reason() not in reasons:
            self._apply()
        super().focusOutEvent(event)

    def hideEvent(self, event: QHideEvent) -> None:
        self._show_reason(False)

    def wheelEvent(self, event: QWheelEvent) -> None:
        # A stray turn of the wheel must not retune the radios, and so cost their calibration.
        if not self.hasFocus():
            event.ignore()
            return
        self._turned += event.angleDelta().y()
        if steps := int(self._turned / _WHEEL_STEP):
            self._turned -= steps * _WHEEL_STEP
            self.step_by(steps)


class Choice(QComboBox):
    """Tells only of the user's own choices."""

    def __init__(self, chosen: Callable[[str], object], items: Sequence[str] = ()) -> None:
        super().__init__()
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(6)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.items: Sequence[str] = ()
        self.show_items(items)
        self.textActivated.connect(lambda text: chosen(text))

    def wheelEvent(self, event: QWheelEvent) -> None:
        if self.hasFocus():
            super().wheelEvent(event)
        else:
            event.ignore()

    def show_items(self, items: Sequence[str]) -> None:
        if items != self.items:
            self.items = items
            self.clear()
            self.addItems(items)

    def show_text(self, text: str) -> None:
        if not self.view().isVisible():
            self.setCurrentText(text)


class Slider(QSlider):
    """A click moves the handle to the pointer, where Qt's own would move it by a page."""

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            handle = self.style().pixelMetric(QStyle.PixelMetric.PM_SliderLength, None, self)
            along, length = round(event.position().x() - handle / 2), self.width() - handle
            self.setValue(QStyle.sliderValueFromPosition(0, self.maximum(), along, length))
        super().mousePressEvent(event)

    def show_value(self, value: int) -> None:
        if not self.isSliderDown():
            self.blockSignals(True)
            self.setValue(value)
            self.blockSignals(False)

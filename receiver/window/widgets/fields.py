"""Input widgets that show the value in force without disturbing what the user is doing."""

from collections.abc import Callable, Sequence

from PySide6.QtCore import QLocale, Qt
from PySide6.QtGui import QKeyEvent, QMouseEvent, QWheelEvent
from PySide6.QtWidgets import QComboBox, QDoubleSpinBox, QSlider, QStyle


class Spin(QDoubleSpinBox):
    """Tells only of the user's own changes, and leaves alone what they are typing."""

    def __init__(
        self, low: float, high: float, digits: int, unit: str, changed: Callable[[float], object]
    ) -> None:
        super().__init__()
        self.setLocale(QLocale.c())
        self.setDecimals(digits)
        self.setRange(low, high)
        self.setSuffix(unit)
        self.setKeyboardTracking(False)
        self.setMinimumWidth(60)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self._changed, self._typing = changed, False
        self.lineEdit().textEdited.connect(self._typed)
        self.valueChanged.connect(self._commit)
        self.editingFinished.connect(self._finished)

    def _typed(self) -> None:
        self._typing = True

    def _commit(self) -> None:
        self._typing = False
        self._changed(self.value())

    def _finished(self) -> None:
        # The value on show may be typed on purpose, as to hold a tracking beam where it is.
        if self._typing:
            self._commit()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self.abandon()
        else:
            super().keyPressEvent(event)

    def wheelEvent(self, event: QWheelEvent) -> None:
        # A stray turn of the wheel must not retune the radios, and so cost their calibration.
        if self.hasFocus():
            super().wheelEvent(event)
        else:
            event.ignore()

    def abandon(self) -> None:
        """Drop what has been typed."""
        self._typing = False
        self._set_quietly(self.value())

    def _set_quietly(self, value: float) -> None:
        selected = self.lineEdit().hasSelectedText()
        self.blockSignals(True)
        self.setValue(value)
        self.blockSignals(False)
        if selected:  # the next key is meant to replace the value
            self.selectAll()

    def show_value(self, value: float, step: float | None = None) -> None:
        """Qt rewrites the text at every change of the value or the step, so both wait."""
        if self._typing:
            return
        if step is not None and step != self.singleStep():
            self.setSingleStep(step)
        if round(value, self.decimals()) != self.value():
            self._set_quietly(value)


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

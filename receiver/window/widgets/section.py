"""A group of controls under a heading that folds it away."""

from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QFormLayout, QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from receiver.window.widgets.theme import icon_path, plain_label, styled

_LABEL_WIDTH = 68


class Section(QWidget):
    def __init__(self, title: str, *, folded: bool = False) -> None:
        super().__init__()
        self.heading, self.body = styled(QPushButton(title), "fold"), QWidget()
        self.heading.setCheckable(True)
        self.heading.setChecked(not folded)
        self.heading.toggled.connect(self._unfold)
        self.form = QFormLayout(self.body)
        self.form.setContentsMargins(4, 0, 0, 6)
        self.form.setSpacing(4)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(1)
        column.addWidget(self.heading)
        column.addWidget(self.body)
        self._unfold(not folded)

    def _unfold(self, unfolded: bool) -> None:
        self.heading.setIcon(QIcon(icon_path("down" if unfolded else "right")))
        self.body.setVisible(unfolded)

    def add_row(self, label: str | None, *widgets: QWidget) -> None:
        """Without a label, the widgets take the whole width."""
        holder = widgets[0]
        if len(widgets) > 1:
            row = QHBoxLayout(holder := QWidget())
            row.setContentsMargins(0, 0, 0, 0)
            row.setSpacing(4)
            for widget in widgets:
                row.addWidget(widget)
        if label is None:
            self.form.addRow(holder)
            return
        widgets[0].setAccessibleName(label)
        (text := plain_label(label, "hint")).setMinimumWidth(_LABEL_WIDTH)
        self.form.addRow(text, holder)

    def show_row(self, widget: QWidget, shown: bool) -> None:
        if self.form.isRowVisible(widget) != shown:
            self.form.setRowVisible(widget, shown)

"""Works the window as a user does, and reads what it shows."""

from PySide6.QtCore import QPointF, Qt
from PySide6.QtGui import QAction
from PySide6.QtWidgets import QMessageBox

LEFT = Qt.MouseButton.LeftButton


def power_db(window):
    """As the total-power panel reads it out."""
    text = window.dashboard.power.readout.text()
    return float(text.replace("−", "-").removesuffix(" dBFS") or "nan")


def signs(window):
    return " | ".join(label.text() for label in window.health.labels if label.isVisible())


def pixel(panel, x, y):
    return panel.canvas.mapFromScene(panel.plot.vb.mapViewToScene(QPointF(x, y)))


def answer(monkeypatch, yes):
    """Have the user press this button in each box that asks. Returns the list of the questions."""
    asked, buttons = [], QMessageBox.StandardButton

    def press(box):
        asked.append(box.text())
        return buttons.Yes if yes else buttons.No

    monkeypatch.setattr(QMessageBox, "exec", press)
    return asked


def show_tab(qtbot, tabs, title):
    """Click the tab whose text begins with this."""
    (place,) = [n for n in range(tabs.count()) if tabs.tabText(n).startswith(title)]
    qtbot.mouseClick(tabs, LEFT, pos=tabs.tabRect(place).center())


def trigger(window, text, parent=None):
    """Choose the menu item that begins with this text."""
    (action,) = [
        action
        for action in window.findChildren(QAction)
        if action.text().replace("&", "").startswith(text)
        and (parent is None or parent in action.parent().title().replace("&", ""))
    ]
    action.trigger()


def type_into(qtbot, box, text):
    box.setFocus()
    box.selectAll()
    qtbot.keyClicks(box, text)
    qtbot.keyClick(box, Qt.Key.Key_Return)


def pick(box, text):
    box.setCurrentText(text)
    box.textActivated.emit(text)


def settled(window):
    """Whether the receiver has dealt with all that the window has sent."""
    return not window.monitor.pending(window.state)


def codes(window):
    """Of the notices in the banner."""
    return [notice.code for notice in window.banner.notices]

"""Adds a source: a radio that a driver finds, a board at an address, or the simulator."""

from collections.abc import Callable, Sequence
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QComboBox,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from hardware.radios.boards import BOARDS
from hardware.radios.finding import FoundRadio, driver_names
from receiver.procedures.find import FindOptions
from receiver.window.widgets.fields import Choice
from receiver.window.widgets.section import Section
from receiver.window.widgets.theme import plain_label, styled

_ARGS = Qt.ItemDataRole.UserRole


class SourcePicker(QWidget):
    def __init__(
        self, look: Callable[[FindOptions], object], add: Callable[[list[dict[str, Any]]], object]
    ) -> None:
        super().__init__()
        self._add = add
        self.driver, self.address = QComboBox(), QLineEdit()
        self.driver.setEditable(True)
        self.driver.addItems(driver_names())
        self.driver.setCurrentIndex(-1)
        if (typed := self.driver.lineEdit()) is not None:
            typed.setPlaceholderText("choose one, or type its name")
            typed.setStyleSheet("background: transparent; border: none; padding: 0")
        self.address.setPlaceholderText("only for a radio on the network")
        self.look = styled(QPushButton("Look for radios"), "primary")
        self.look.clicked.connect(
            lambda: look(FindOptions(self.driver.currentText(), self.address.text()))
        )
        self.by_hand = QPushButton("Add without looking")
        self.by_hand.clicked.connect(
            lambda: add([{"kind": "soapy", "args": f"driver={self.driver.currentText().strip()}"}])
        )
        self.found, self.add_found = QListWidget(), styled(QPushButton("Add the ticked"), "primary")
        self.found.setAccessibleName("The radios that were found")
        self.found.setFixedHeight(112)
        self.add_found.clicked.connect(self._add_ticked)
        self._soapy = soapy = Section("A SoapySDR radio")
        soapy.add_row("Driver", self.driver)
        soapy.add_row("Address", self.address)
        soapy.add_row("", self.look, self.by_hand)
        soapy.add_row("Found", self.found)
        soapy.add_row("", self.add_found)

        self.board, self.uri = Choice(lambda name: None, list(BOARDS)), QLineEdit()
        self.uri.setPlaceholderText("ip:192.168.2.1, usb:1.5.5 or local:")
        self.add_board = QPushButton("Add the board")
        self.add_board.clicked.connect(self._add_board)
        iio = Section("A board from Analog Devices")
        iio.add_row("Board", self.board)
        iio.add_row("URI", self.uri)
        iio.add_row("", self.add_board)

        self.simulate = QPushButton("Use the simulator")
        self.simulate.clicked.connect(lambda: add([{"kind": "simulated", "noise_dbfs": -60}]))
        simulator = Section("No radio yet")
        simulator.add_row("", self.simulate)

        column = QVBoxLayout(self)
        column.setContentsMargins(2, 0, 8, 0)
        for widget in (plain_label("Add a source", "title"), soapy, iio, simulator):
            column.addWidget(widget)
        column.addStretch()
        self.inputs: list[QWidget] = [
            *(self.driver, self.address, self.look, self.by_hand, self.found, self.add_found),
            *(self.board, self.uri, self.add_board, self.simulate),
        ]
        """In the order in which Tab reaches them."""
        self.show_found([], [])

    def show_found(self, radios: Sequence[FoundRadio], present: Sequence[bool]) -> None:
        """`present` says of each whether the station has it already."""
        self.found.clear()
        for radio, has in zip(radios, present, strict=True):
            item = QListWidgetItem(radio.label + " (in the station)" * has, self.found)
            item.setData(_ARGS, radio.args)
            item.setCheckState(Qt.CheckState.Unchecked if has else Qt.CheckState.Checked)
        for widget in (self.found, self.add_found):
            self._soapy.show_row(widget, bool(radios))
        if radios:
            self.found.setCurrentRow(0)
            self.found.setFocus()

    def _add_ticked(self) -> None:
        items = map(self.found.item, range(self.found.count()))
        ticked = (item for item in items if item.checkState() == Qt.CheckState.Checked)
        self._add([{"kind": "soapy", "args": item.data(_ARGS)} for item in ticked])

    def _add_board(self) -> None:
        uri = {"uri": text} if (text := self.uri.text().strip()) else {}
        self._add([{"kind": "iio", "device": self.board.currentText(), **uri}])

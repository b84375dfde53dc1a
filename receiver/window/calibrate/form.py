"""A form for some of a procedure's options, made from their declarations."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from PySide6.QtWidgets import QCheckBox, QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from receiver.window.files import Places
from receiver.window.widgets.section import Section
from receiver.window.widgets.theme import plain_label, styled
from receiver.window.widgets.values import ValueField, option_key
from receiver.window.wording import control_name


class FileField(QWidget):
    """Each press adds a file, or replaces the only one."""

    def __init__(self, places: Places, title: str, several: bool) -> None:
        super().__init__()
        self._places, self._title, self._several = places, title, several
        self.paths: list[Path] = []
        self.choose, self.clear = QPushButton(), styled(QPushButton("Clear"), "quiet")
        self.choose.setMinimumWidth(60)
        self.choose.clicked.connect(self._choose)
        self.clear.clicked.connect(lambda: self._show([]))
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self.choose, 1)
        row.addWidget(self.clear)
        self._show([])

    def _choose(self) -> None:
        if path := self._places.to_open(self._title, "All files (*)"):
            kept = [each for each in self.paths if self._several and each != path]
            self._show([*kept, path])

    def _show(self, paths: list[Path]) -> None:
        self.paths = paths
        names = f"{len(paths)} files" if len(paths) > 1 else "".join(p.name for p in paths)
        self.choose.setText(names[-20:].replace("&", "&&") or "Choose…")
        self.clear.setVisible(bool(paths))

    def read(self) -> list[Path] | Path | None:
        return (self.paths if self._several else self.paths[0]) if self.paths else None


class Form(QWidget):
    """What to do, the usual options, the others folded away, and the button that begins."""

    def __init__(
        self,
        places: Places,
        kinds: Sequence[Any],
        steps: str,
        usual: Mapping[str, str],
        more: Mapping[str, str],
        button: str,
    ) -> None:
        """`usual` and `more` name fields of the dataclasses `kinds`, each with what empty means."""
        super().__init__()
        self._places = places
        declared = {each.name: each for kind in kinds for each in fields(kind)}
        self._keys = {name: option_key(declared[name]) for name in (*usual, *more)}
        self.fields: dict[str, Any] = {}
        self.steps = plain_label(steps, "hint", wrap=True)
        self._sections = Section("Options"), Section("More options", folded=True)
        self._sections[0].heading.hide()
        for section, keys in zip(self._sections, (usual, more), strict=True):
            for key, empty in keys.items():
                self.fields[key] = widget = self._widget(key, empty)
                is_switch = isinstance(widget, QCheckBox)
                section.add_row(None if is_switch else control_name(key), widget)
        self.start = styled(QPushButton(button), "primary")
        self.buttons = QHBoxLayout()
        self.buttons.addWidget(self.start)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 6, 0, 0)
        for part in (self.steps, *self._sections):
            column.addWidget(part)
        column.addLayout(self.buttons)
        column.addStretch()

    def _widget(self, name: str, empty: str) -> QWidget:
        key = self._keys[name]
        widget: QWidget
        if key.types == {bool}:
            widget = QCheckBox(control_name(name))
        elif Path in key.types:
            widget = FileField(self._places, control_name(name), several=key.listed)
        else:
            widget = ValueField(key, lambda value: None)
            widget.setPlaceholderText(empty or widget.placeholderText())
        # The help of some options speaks of flags.
        widget.setToolTip(empty if key.types == {bool} else key.help)
        return widget

    def offer(self, keys: Sequence[str], shown: bool) -> None:
        """An option that is not offered keeps its default."""
        for widget in (self.fields[key] for key in keys):
            widget.setEnabled(shown)
            (section,) = (each for each in self._sections if each.isAncestorOf(widget))
            section.show_row(widget, shown)

    def read(self, kind: Any) -> dict[str, Any]:
        """Those options of this dataclass that are given. Raises InputError for a refused text."""
        values: dict[str, Any] = {}
        for name in (each.name for each in fields(kind)):
            if (widget := self.fields.get(name)) is None or not widget.isEnabledTo(self):
                continue
            if isinstance(widget, QCheckBox):
                values[name] = widget.isChecked() != self._keys[name].default
            elif (value := widget.read()) is not None:
                values[name] = value
        return values

"""The base of the pages that work on runs: a form of a procedure's options, and its runner."""

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QMenu, QPushButton, QScrollArea, QVBoxLayout, QWidget

from dsp.errors import InputError
from dsp.notices import Notice
from receiver.options import Options
from receiver.station.schema import KeySchema
from receiver.window.runner import Runner
from receiver.window.shell import Page, Shell
from receiver.window.widgets.section import Section
from receiver.window.widgets.theme import styled
from receiver.window.widgets.values import ValueChoice, ValueField, field_for, option_key
from receiver.window.wording import control_name


class OptionsPage(Page):
    def __init__(
        self,
        shell: Shell,
        kind: type[Options],
        groups: Mapping[str, tuple[str, ...]],
        own: str | None = None,
    ) -> None:
        """Options in no group are folded away below them. The page has its `own` field for one."""
        super().__init__(shell)
        self.runner = Runner(shell)
        self._keys: dict[str, KeySchema] = {}
        self.fields: dict[str, ValueField | ValueChoice] = {}
        self.menus: dict[str, QMenu] = {}
        """For each option that is a folder."""
        shell.noticed.connect(self._noticed)
        options = {each.name: each for each in fields(kind) if each.name != own}
        more = [name for name in options if not any(name in names for names in groups.values())]
        self.sections = {
            title: Section(title, folded=title == "More") for title in (*groups, "More")
        }
        for section, names in zip(self.sections.values(), (*groups.values(), more), strict=True):
            for each in map(options.__getitem__, names):
                self._add_field(section, option_key(each))

    def side(self, button: QPushButton) -> QWidget:
        """The form, above the button that starts the procedure."""
        column = QVBoxLayout(inner := QWidget())
        column.setContentsMargins(0, 0, 6, 0)
        column.setSpacing(2)
        for section in self.sections.values():
            column.addWidget(section)
        column.addStretch()
        scroll = QScrollArea()
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        scroll.setWidgetResizable(True)
        scroll.setWidget(inner)
        left = QVBoxLayout(holder := QWidget())
        left.setContentsMargins(0, 0, 0, 0)
        holder.setFixedWidth(340)
        for widget in (scroll, button, self.runner):
            left.addWidget(widget, int(widget is scroll))
        return holder

    def _add_field(self, section: Section, key: KeySchema) -> None:
        self._keys[key.name], field = key, field_for(key, lambda value: None)
        self.fields[key.name] = field
        field.setToolTip(key.help)
        if Path not in key.types:
            section.add_row(control_name(key.name), field)
            return
        button, menu = styled(QPushButton(), "quiet"), QMenu(self)
        button.setAccessibleName(f"Choose the {control_name(key.name).lower()}")
        button.setFixedWidth(22)
        button.setMenu(menu)
        menu.addAction("Choose a folder…").triggered.connect(partial(self._choose, key.name))
        self.menus[key.name] = menu
        section.add_row(control_name(key.name), field, button)

    def _fill(self, name: str, folder: str) -> None:
        """The end of a long path is the part that tells runs apart."""
        if isinstance(field := self.fields[name], ValueField):
            field.abandon()
            field.show_value(folder)
            field.end(False)

    def _choose(self, name: str, *_: object) -> bool:
        if folder := self.shell.places.run_folder(f"Choose the {control_name(name).lower()}"):
            self._fill(name, str(folder))
        return folder is not None

    def recording_begun(self, folder: str) -> None:
        """Take a new recording for the run to work on, if that suits."""

    def _noticed(self, notice: Notice) -> None:
        """Each recording is offered for every run."""
        if notice.code != "recording_begun" or notice.key is None:
            return
        self.recording_begun(notice.key)
        for name, menu in self.menus.items():
            if name != "out":
                action = menu.addAction(Path(notice.key).name.replace("&", "&&"))
                action.triggered.connect(lambda _=False, name=name: self._fill(name, notice.key))

    def given(self) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for name, field in self.fields.items():
            key = self._keys[name]
            if (value := field.read()) is not None:
                given[name] = Path(value).expanduser() if Path in key.types else value
            elif key.required:
                raise InputError(f"Choose the ‹{name}›.", code="missing_option", key=name)
        return given

    def _point_at(self, notice: Notice) -> None:
        if field := self.fields.get(notice.key or ""):
            for section in self.sections.values():
                if section.isAncestorOf(field):
                    section.heading.setChecked(True)
            field.setFocus()

"""The window's look. Colours are from Okabe and Ito's set for colour-blind readers.

The ground is dark for use at night. A widget takes a style by its `role`, which `styled` sets:
a "card" frame; a "title", "heading", "hint" or "refusal" label; a "primary" or "quiet" button.
"""

from pathlib import Path
from typing import TypeVar

import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QPalette
from PySide6.QtWidgets import QApplication, QLabel, QWidget

GROUND, PANEL, RAISED, EDGE = "#0f1318", "#1a2029", "#2a333f", "#39434f"
TEXT, MUTED, FAINT = "#e1e6ec", "#a3adba", "#78828f"
BLUE, ORANGE, GREEN = "#56b4e9", "#e69f00", "#19b98c"
YELLOW, RED, PURPLE = "#f0e442", "#ee6a2c", "#cc79a7"
DIM_BLUE, DEEP_BLUE = "#2b556f", "#17303f"
# Its lightness rises steadily, so that it can be read without telling hues apart.
COLOUR_MAP = pg.ColorMap(
    [0, 0.2, 0.45, 0.65, 0.85, 1],
    ["#070b1e", "#14296b", "#1f74b8", "#3cc0c3", "#f0e442", "#fffbe8"],
)

_ICONS = (Path(__file__).parent / "icons").as_posix()
_STYLE = f"""
QToolTip {{ background: {RAISED}; color: {TEXT}; border: 1px solid {EDGE}; padding: 4px }}
QMenuBar {{ background: {GROUND} }}
QMenuBar::item {{ padding: 3px 9px; background: transparent }}
QMenuBar::item:selected, QMenu::item:selected {{ background: {DIM_BLUE} }}
QMenu {{ background: {PANEL}; border: 1px solid {EDGE}; padding: 4px }}
QMenu::item {{ padding: 5px 22px 5px 12px }}
QMenu::item:disabled {{ color: {FAINT} }}
QMenu::separator {{ height: 1px; background: {EDGE}; margin: 4px 8px }}

QPushButton, QToolButton, QComboBox {{
    background: {RAISED}; border: 1px solid {RAISED}; border-radius: 4px; padding: 3px 10px
}}
QPushButton:hover, QToolButton:hover, QComboBox:hover {{ background: {EDGE} }}
QPushButton:checked, QToolButton:checked, QPushButton:pressed {{ background: {DIM_BLUE} }}
QPushButton:disabled, QToolButton:disabled, QComboBox:disabled {{
    background: {PANEL}; color: {FAINT}
}}
QPushButton[role=primary]:enabled {{ background: {BLUE}; color: {GROUND}; font-weight: bold }}
QPushButton[role=alert]:enabled {{ background: {RED}; color: {GROUND}; font-weight: bold }}
QPushButton[role=quiet], QToolButton[role=quiet] {{
    background: transparent; border-color: transparent; color: {MUTED}; padding: 2px 6px
}}
QPushButton[role=quiet]:hover, QToolButton[role=quiet]:hover {{ background: {RAISED} }}
QPushButton[role=quiet]:disabled {{ color: {EDGE} }}
QPushButton[role=quiet]:checked {{ background: {DIM_BLUE}; color: {TEXT} }}
QPushButton[role=fold] {{
    background: transparent; border-color: transparent; text-align: left; font-weight: bold;
    padding: 4px 0
}}
QPushButton[role=fold]:hover {{ color: {BLUE} }}
QPushButton::menu-indicator {{
    image: url("{_ICONS}/down.svg"); subcontrol-position: center right; right: 4px
}}
QComboBox {{ padding: 3px 6px }}
QComboBox::drop-down {{ border: none; width: 18px }}
QComboBox::down-arrow {{ image: url("{_ICONS}/down.svg") }}
QComboBox QAbstractItemView {{ background: {PANEL}; selection-background-color: {DIM_BLUE} }}
QLineEdit {{
    background: {GROUND}; border: 1px solid {RAISED}; border-radius: 4px; padding: 2px 4px
}}
QLineEdit:disabled {{ color: {FAINT} }}
QLineEdit[role=frequency] {{
    border-color: {GROUND}; color: white; padding: 0 8px; font-size: 27px; font-weight: bold
}}
QLineEdit[role=frequency]:disabled {{ color: {MUTED} }}
QLineEdit[level=warning] {{ border-color: {YELLOW} }}
QLineEdit[level=error] {{ border-color: {RED} }}
QLineEdit:focus, QComboBox:focus, QPushButton:focus, QToolButton:focus {{ border-color: {BLUE} }}
QPushButton[role=primary]:focus, QPushButton[role=alert]:focus {{ border-color: {TEXT} }}
QLineEdit[refused=true] {{ border-color: {RED}; color: {RED} }}
QCheckBox::indicator, QListView::indicator {{
    width: 12px; height: 12px; border: 1px solid {FAINT}; border-radius: 3px; background: {GROUND}
}}
QCheckBox::indicator:checked, QListView::indicator:checked {{
    background: {BLUE}; image: url("{_ICONS}/tick.svg")
}}
QCheckBox::indicator:disabled {{ border-color: {RAISED} }}
QCheckBox:focus {{ color: {BLUE} }}
QSlider::groove:horizontal {{ height: 4px; background: {EDGE}; border-radius: 2px }}
QSlider::sub-page:horizontal {{ background: {BLUE}; border-radius: 2px }}
QSlider::handle:horizontal {{ background: {TEXT}; width: 12px; margin: -4px 0; border-radius: 6px }}
QSlider::handle:horizontal:focus {{ background: {BLUE} }}
QProgressBar {{ background: {RAISED}; border: none; border-radius: 3px; max-height: 6px }}
QProgressBar::chunk {{ background: {BLUE}; border-radius: 3px }}
QScrollBar {{ background: transparent; width: 9px; height: 9px }}
QScrollBar:vertical {{ height: none }}
QScrollBar:horizontal {{ width: none }}
QScrollBar::handle {{ background: {EDGE}; border-radius: 4px; min-height: 24px; min-width: 9px }}
QScrollBar::add-line, QScrollBar::sub-line {{ width: 0; height: 0 }}
QScrollBar::add-page, QScrollBar::sub-page, QSplitter::handle {{ background: transparent }}

QTabWidget::pane {{ border: none }}
QTabBar {{ qproperty-drawBase: 0; outline: none }}
QTabBar::tab {{ color: {MUTED}; padding: 4px 11px; border-bottom: 2px solid transparent }}
QTabBar::tab:hover {{ color: {TEXT} }}
QTabBar::tab:selected {{ color: {TEXT}; border-color: {BLUE} }}
QTabBar::tab:selected:focus {{ background: {DEEP_BLUE} }}
QTabBar[role=pages]::tab {{ padding: 9px 16px; border-bottom-width: 3px }}
QHeaderView::section, QTableCornerButton::section {{
    background: {PANEL}; color: {MUTED}; border: none; padding: 2px 8px
}}
QPlainTextEdit, QTextBrowser, QTableView, QListView, QTreeView {{
    background: {GROUND}; border: none; border-radius: 6px; gridline-color: {PANEL}
}}

QFrame[role=card] {{ background: {GROUND}; border-radius: 6px }}
QLabel[role=title] {{ font-size: 13pt; font-weight: bold }}
QLabel[role=heading] {{ font-weight: bold }}
QLabel[role=hint] {{ color: {MUTED} }}
QLabel[role=refusal] {{ background: {RED}; color: {GROUND}; border-radius: 4px; padding: 4px 8px }}
"""

_Widget = TypeVar("_Widget", bound=QWidget)


def styled(widget: _Widget, role: str) -> _Widget:
    restyle(widget, "role", role)
    return widget


def restyle(widget: QWidget, name: str, value: object) -> None:
    """Set a property that the style sheet selects by."""
    if widget.property(name) != value:
        widget.setProperty(name, value)
        widget.style().unpolish(widget)
        widget.style().polish(widget)


def plain_label(text: str = "", role: str = "", *, wrap: bool = False) -> QLabel:
    """A label that shows its text as it is, whatever markup a user's name holds."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(wrap)
    return styled(label, role)


def icon_path(name: str) -> str:
    return f"{_ICONS}/{name}.svg"


def apply_theme(application: QApplication) -> None:
    if application.styleSheet() == _STYLE:
        return
    application.setStyle("Fusion")
    palette = QPalette(QColor(PANEL), QColor(PANEL))
    role = QPalette.ColorRole
    for part, colour in (
        (role.Base, GROUND),
        (role.AlternateBase, PANEL),
        (role.Highlight, DIM_BLUE),
        (role.HighlightedText, "white"),
        (role.PlaceholderText, FAINT),
        (role.Link, BLUE),
    ):
        palette.setColor(part, QColor(colour))
    for text in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(text, QColor(TEXT))
        palette.setColor(QPalette.ColorGroup.Disabled, text, QColor(FAINT))
    application.setPalette(palette)
    application.setStyleSheet(_STYLE)
    pg.setConfigOptions(background=GROUND, foreground=MUTED, imageAxisOrder="row-major")

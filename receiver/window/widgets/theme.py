"""Colours, from Okabe and Ito's set for colour-blind readers, on a ground that is dark at night."""

import pyqtgraph as pg
from PySide6.QtGui import QColor, QPalette
from PySide6.QtWidgets import QApplication

GROUND, PANEL, TEXT, FAINT = "#14171c", "#22262e", "#dde1e6", "#7d8590"
BLUE, ORANGE, GREEN, YELLOW, RED, PURPLE = (
    "#56b4e9",
    "#e69f00",
    "#009e73",
    "#f0e442",
    "#d55e00",
    "#cc79a7",
)
DIM_BLUE = "#2b556f"
COLOUR_MAP = "viridis"


def apply_theme(application: QApplication) -> None:
    application.setStyle("Fusion")
    palette = QPalette(QColor(PANEL), QColor(PANEL))
    role = QPalette.ColorRole
    palette.setColor(role.Base, QColor(GROUND))
    palette.setColor(role.Highlight, QColor(BLUE))
    palette.setColor(role.HighlightedText, QColor(GROUND))
    for text in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(text, QColor(TEXT))
        palette.setColor(QPalette.ColorGroup.Disabled, text, QColor(FAINT))
    application.setPalette(palette)
    # Fusion outlines a check box in a darker shade of the ground, which cannot be seen.
    application.setStyleSheet(f"QCheckBox::indicator:unchecked {{ border: 1px solid {FAINT} }}")
    pg.setConfigOptions(background=GROUND, foreground=TEXT, imageAxisOrder="row-major")

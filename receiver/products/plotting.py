"""The colours and the layout that all saved plots share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"


def drawable(text: str) -> str:
    """Users' text with a question mark for each character that the font lacks."""
    font = get_font(findfont(FontProperties()))
    return "".join(c if c.isprintable() and font.get_char_index(ord(c)) else "?" for c in text)


def azimuth_figure(title: str, rows: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure `height` inches high, with a grid of panels that have azimuth on their x axes."""
    figure = Figure((11, height), dpi=110, layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.grid(alpha=0.3)
        panel.set_xlabel("azimuth (°)")
    return figure, panels

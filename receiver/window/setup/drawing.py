"""Draws the lenses from above, with a cable from each feed to the radio channel that serves it."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from itertools import pairwise

from PySide6.QtCore import QEvent, QLineF, QPointF, QRectF, Qt, Signal
from PySide6.QtGui import (
    QColor,
    QFont,
    QHelpEvent,
    QMouseEvent,
    QPainter,
    QPainterPath,
    QPaintEvent,
    QPen,
    QRadialGradient,
)
from PySide6.QtWidgets import QFrame, QToolTip

from dsp.geometry import Geometry
from hardware.radios.radio import parse_args
from hardware.radios.settings import RadioSettings, radio_name
from receiver.station.tables import Station
from receiver.window.widgets import theme
from receiver.window.widgets.quantities import METRES

_COLOURS = theme.BLUE, theme.ORANGE, theme.GREEN, theme.PURPLE, theme.YELLOW, theme.TEXT
_CENTRED, _LEFT = Qt.AlignmentFlag.AlignCenter, Qt.AlignmentFlag.AlignLeft
_MARGIN, _HEAD, _BOX_HEIGHT, _PORT_WIDTH = 14, 56, 52, 15


@dataclass(frozen=True)
class _Box:
    """A radio, or the simulator."""

    rect: QRectF
    caption: str
    channels: Sequence[int]
    """Of the station, in the order of the radio's own."""
    ports: Sequence[int]

    def port(self, number: int) -> QPointF:
        rect = self.rect
        return QPointF(rect.left() + rect.width() * (number + 0.5) / len(self.channels), rect.top())


def _caption(radio: RadioSettings) -> str:
    if radio.kind == "iio":
        return f"{radio.device} {radio.uri}"
    keys = parse_args(radio.args)
    return f"{keys['driver']} {keys.get('serial') or keys.get('addr', '')}".strip()


class WiringDrawing(QFrame):
    """The sky is at the top. A feed lies opposite the direction that it looks in."""

    chosen = Signal(int)
    """The user has clicked this source, or a feed that it serves."""

    def __init__(self) -> None:
        super().__init__()
        theme.styled(self, "card")
        self.setMinimumSize(420, 250)
        self.setAccessibleName("Drawing of the lenses, feeds and radios")
        self._station: Station | None = None
        self._served: Sequence[Sequence[int]] = ()
        self._selected: int | None = None
        self._faulty: Collection[int] = ()

    def show_wiring(
        self,
        station: Station | None,
        served: Sequence[Sequence[int]],
        selected: int | None,
        faulty: Collection[int],
    ) -> None:
        """`served` has the channels of each radio. The `faulty` channels are ringed."""
        self._station, self._served, self._selected, self._faulty = (
            station,
            served,
            selected,
            faulty,
        )
        self.update()

    def _lenses(self, geometry: Geometry) -> tuple[list[QPointF], float]:
        """Their centres and radius. They stand as the real ones do, as far as they then fit."""
        room = self.height() - _HEAD - _BOX_HEIGHT - _MARGIN
        radius = min(self.width() / 8.6, 0.3 * room)
        left, right = 2 * _MARGIN + 1.2 * radius, self.width() - 2 * _MARGIN - 1.2 * radius
        middle = left + (right - left) * geometry.spacing_m[0] / sum(geometry.spacing_m)
        middle = min(max(middle, left + 2.5 * radius), right - 2.5 * radius)
        return [QPointF(x, _HEAD + radius) for x in (left, middle, right)], radius

    def feed_points(self) -> list[QPointF]:
        """One for each channel. A feed that looks higher is drawn further from its lens."""
        if self._station is None:
            return []
        centres, radius = self._lenses(geometry := self._station.geometry)
        tilts_deg = [float(tilt) for tilt in geometry.tilts_deg]
        rise = 0.4 / max(max(tilts_deg) - min(tilts_deg), 20)
        return [
            centre
            + QPointF(math.sin(math.radians(angle)), math.cos(math.radians(angle)))
            * (4 + radius * (1 + rise * (tilt - min(tilts_deg))))
            for centre in centres
            for angle, tilt in zip(geometry.feed_angles_deg, tilts_deg, strict=True)
        ]

    def boxes(self) -> list[_Box]:
        if (station := self._station) is None:
            return []
        radios = [
            (_caption(r), c, r.channels) for r, c in zip(station.radios, self._served, strict=False)
        ]
        sources: Sequence[tuple[str, Sequence[int], Sequence[int]]] = radios
        if station.scene is not None:
            sources = [("simulator", every := range(station.geometry.channels), every)]
        wanted = [max(128, 24 * len(channels)) for _, channels, _ in sources]
        scale = min((self.width() - 2 * _MARGIN) / max(sum(wanted), 1), 1)
        left, boxes = (self.width() - scale * sum(wanted)) / 2, []
        top, gap = self.height() - _MARGIN - _BOX_HEIGHT, 4 * scale
        for source, width in zip(sources, wanted, strict=True):
            boxes.append(
                _Box(QRectF(left + gap, top, scale * width - 2 * gap, _BOX_HEIGHT), *source)
            )
            left += scale * width
        return boxes

    def _cables(self) -> Iterator[tuple[int, _Box, int, int]]:
        """Each one's source and its box, the place of its port there, and its channel."""
        for source, box in enumerate(self.boxes()):
            for place, channel in enumerate(box.channels):
                yield source, box, place, channel

    def _colour(self, source: int, opacity: float = 1.0) -> QColor:
        colour = QColor(_COLOURS[source % len(_COLOURS)])
        colour.setAlphaF(opacity * (1 if self._selected in (None, source) else 0.55))
        return colour

    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QColor(theme.MUTED))
            if self._station is None:
                text = "The lenses appear here once the array has its spacing and its feeds."
                painter.drawText(self.rect(), _CENTRED, text)
                return
            self._paint_lenses(painter, self._station)
            self._paint_feeds(painter, self._station.geometry)
            self._paint_boxes(painter)

    def _paint_lenses(self, painter: QPainter, station: Station) -> None:
        centres, radius = self._lenses(geometry := station.geometry)
        served = sum(len(box.channels) for box in self.boxes())
        head = QRectF(_MARGIN, 8, self.width() - 2 * _MARGIN, 20)
        painter.drawText(head, _LEFT, f"{served} of {geometry.channels} feeds are served")
        painter.setPen(QColor(theme.FAINT))
        painter.drawText(head, Qt.AlignmentFlag.AlignRight, "from above · θ > 0 is to the left")
        y = _HEAD - 12
        for (left, right), spacing_m in zip(pairwise(centres), geometry.spacing_m, strict=True):
            text = METRES.text(spacing_m)
            middle = (left.x() + right.x()) / 2
            half = self.fontMetrics().horizontalAdvance(text) / 2 + 7
            painter.setPen(QColor(theme.EDGE))
            for end, stop in ((left.x(), middle - half), (right.x(), middle + half)):
                painter.drawLines([QLineF(end, y - 4, end, y + 4), QLineF(end, y, stop, y)])
            painter.setPen(QColor(theme.MUTED))
            painter.drawText(QRectF(middle - half, y - 10, 2 * half, 20), _CENTRED, text)
        size = f"\nØ {METRES.text(metres)}" if (metres := station.lens.diameter_m) else ""
        for number, centre in enumerate(centres, 1):
            shading = QRadialGradient(centre, radius)
            shading.setStops([(0, QColor(theme.DIM_BLUE)), (1, QColor(theme.DEEP_BLUE))])
            painter.setBrush(shading)
            painter.setPen(QColor(theme.DIM_BLUE))
            painter.drawEllipse(centre, radius, radius)
            painter.setPen(QColor(theme.TEXT))
            face = QRectF(centre - QPointF(radius, radius), centre + QPointF(radius, radius))
            painter.drawText(face, _CENTRED, f"A{number}{size}")

    def _paint_feeds(self, painter: QPainter, geometry: Geometry) -> None:
        points, many = self.feed_points(), geometry.channels > 48
        apart = (QLineF(a, b).length() for a, b in pairwise(points[: geometry.feeds]))
        size = min(max(min(apart, default=10) / 2 - 0.5, 1.2), 4.5)
        sources = {}
        for source, box, place, channel in self._cables():
            sources[channel] = source
            start, end = points[channel], box.port(place)
            bend = QPointF(0, (end.y() - start.y()) / 2)
            (cable := QPainterPath(start)).cubicTo(start + bend, end - bend, end)
            painter.strokePath(
                cable, QPen(self._colour(source, 0.3 if many else 0.8), 1 if many else 1.4)
            )
        for channel, point in enumerate(points):
            wired = channel in sources
            painter.setPen(Qt.PenStyle.NoPen if wired else QPen(QColor(theme.FAINT)))
            painter.setBrush(self._colour(sources[channel]) if wired else QColor(theme.GROUND))
            painter.drawEllipse(point, size, size)
        self._paint_feed_numbers(painter, geometry)
        painter.setBrush(Qt.BrushStyle.NoBrush)
        painter.setPen(QPen(QColor(theme.RED), 1.5))
        for channel in (channel for channel in self._faulty if channel < len(points)):
            painter.drawEllipse(points[channel], size + 2.5, size + 2.5)

    def _paint_feed_numbers(self, painter: QPainter, geometry: Geometry) -> None:
        """Within the rim, for a row whose numbers have room there."""
        centres, radius = self._lenses(geometry)
        angles = [math.radians(angle) for angle in geometry.feed_angles_deg]
        inward = radius - 9
        room = min((inward * (b - a) for a, b in pairwise(angles)), default=math.inf)
        if geometry.feed_tilts_deg or room < 8 * len(str(geometry.feeds - 1)):
            return
        painter.setFont(self._small_font())
        painter.setPen(QColor(theme.MUTED))
        for centre in centres:
            for feed, angle in enumerate(angles):
                at = centre + QPointF(math.sin(angle), math.cos(angle)) * inward
                painter.drawText(QRectF(at.x() - 10, at.y() - 8, 20, 16), _CENTRED, str(feed))

    def _small_font(self) -> QFont:
        font = self.font()
        font.setPointSizeF(0.8 * font.pointSizeF())
        return font

    def _paint_boxes(self, painter: QPainter) -> None:
        font, small = self.font(), self._small_font()
        for source, box in enumerate(self.boxes()):
            rect = box.rect
            painter.setPen(QPen(self._colour(source), 2 if source == self._selected else 1))
            painter.setBrush(QColor(theme.PANEL))
            painter.drawRoundedRect(rect, 5, 5)
            painter.setFont(small)
            for place, port in enumerate(
                box.ports if rect.width() >= _PORT_WIDTH * len(box.ports) else ()
            ):
                painter.drawText(
                    QRectF(box.port(place).x() - 15, rect.top(), 30, 16), _CENTRED, str(port)
                )
            lines = (
                (f"Source {source + 1}" if rect.width() > 70 else f"{source + 1}", theme.TEXT),
                (box.caption * (rect.width() > 50), theme.MUTED),
            )
            for line, (text, colour) in enumerate(lines if rect.width() > 22 else ()):
                painter.setFont(small if line else font)
                painter.setPen(QColor(colour))
                text = painter.fontMetrics().elidedText(
                    text, Qt.TextElideMode.ElideMiddle, int(rect.width()) - 4
                )
                painter.drawText(
                    QRectF(rect.left(), rect.top() + 16 + 17 * line, rect.width(), 17),
                    _CENTRED,
                    text,
                )

    def at(self, point: QPointF) -> tuple[int | None, str]:
        """The source at a point of the drawing, and what is there in words."""
        if (station := self._station) is None:
            return None, ""
        names = [radio_name(*each) for each in enumerate(station.radios)] or ["the simulator"]
        distances = [QLineF(point, feed).length() for feed in self.feed_points()]
        if min(distances) < 9:
            name = station.geometry.channel_name(feed := distances.index(min(distances)))
            for source, box, place, channel in self._cables():
                if channel == feed:
                    return (
                        source,
                        f"{name} is served by channel {box.ports[place]} of {names[source]}",
                    )
            return None, f"{name} is served by no radio"
        inside = (n for n, box in enumerate(self.boxes()) if box.rect.contains(point))
        return next(((n, names[n]) for n in inside), (None, ""))

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if (source := self.at(event.position())[0]) is not None:
            self.chosen.emit(source)

    def event(self, event: QEvent) -> bool:
        if isinstance(event, QHelpEvent) and event.type() == QEvent.Type.ToolTip:
            text = self.at(QPointF(event.pos()))[1]
            QToolTip.showText(event.globalPos(), text and f"<p>{escape(text)}</p>", self)
            return True
        return super().event(event)

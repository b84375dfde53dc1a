"""The Help menu's windows: the keys, and the manual."""

from collections.abc import Iterator
from pathlib import Path

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QDesktopServices, QImage, QKeySequence, QTextCursor, QTextDocument
from PySide6.QtWidgets import QDialog, QHBoxLayout, QListWidget, QMenu, QTextBrowser, QWidget

from dsp.errors import RunError
from receiver.window.widgets import theme

MANUAL = Path(__file__).parent / "manual"
"""A link to the checkout's docs, and a copy of them in a wheel."""
_FIRST_PAGE = "window.md"
_PICTURE_WIDTH = 760
_OTHER_KEYS = {
    "In a plot": (
        ("Zoom in, and out", "+, −, or the wheel"),
        ("Pan", "←, →, or a drag"),
        ("Zoom or pan the levels", "The wheel or a drag on the axis"),
        ("Show everything", "Home, or a double click"),
    ),
    "In a field": (
        ("Apply, or drop what was typed", "Enter, Esc"),
        ("Step by one, or by ten", "↑, ↓, PgUp, PgDown"),
        ("Go to the next control, or the last", "Tab, Shift+Tab"),
    ),
}


def _shortcuts(menu: QMenu) -> Iterator[tuple[str, str]]:
    for action in menu.actions():
        if not action.shortcut().isEmpty():
            keys = action.shortcut().toString(QKeySequence.SequenceFormat.NativeText)
            yield action.text().replace("&", "").rstrip("…"), keys


class KeysDialog(QDialog):
    """It is made from the menus, so it cannot fall behind them."""

    def __init__(self, parent: QWidget, menus: dict[str, QMenu]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Keys")
        groups = {title: tuple(_shortcuts(menu)) for title, menu in menus.items()} | _OTHER_KEYS
        rows = []
        for title, pairs in groups.items():
            rows.append(f"<tr><td colspan=2 style='padding-top: 10px'><b>{title}</b></td></tr>")
            key = f"<td style='color: {theme.BLUE}; padding-left: 14px'>"
            rows += [f"<tr><td>{does}</td>{key}{keys}</td></tr>" for does, keys in pairs]
        middle = min(
            (n for n, row in enumerate(rows) if "<b>" in row), key=lambda n: abs(2 * n - len(rows))
        )
        left, right = (f"<table>{''.join(part)}</table>" for part in (rows[:middle], rows[middle:]))
        self.text = QTextBrowser()
        self.text.document().setDocumentMargin(14)
        self.text.setHtml(f"<table width='100%'><tr><td>{left}</td><td>{right}</td></tr></table>")
        QHBoxLayout(self).addWidget(self.text)
        self.resize(840, 450)


class _Browser(QTextBrowser):
    def loadResource(self, kind: int, name: QUrl | str) -> object:
        """Pictures are made to fit."""
        if kind != QTextDocument.ResourceType.ImageResource:
            return super().loadResource(kind, name)
        image = QImage(str(MANUAL / QUrl(name).path()))
        smooth = Qt.TransformationMode.SmoothTransformation
        return (
            image.scaledToWidth(_PICTURE_WIDTH, smooth) if image.width() > _PICTURE_WIDTH else image
        )


class ManualDialog(QDialog):
    def __init__(self, parent: QWidget) -> None:
        self._pages = {path.name: path.read_text("utf-8") for path in sorted(MANUAL.glob("*.md"))}
        if _FIRST_PAGE not in self._pages:
            raise RunError(f"The manual is missing from {MANUAL}. Install the receiver again.")
        super().__init__(parent)
        self.setWindowTitle("Manual")
        self.contents, self.text = QListWidget(), _Browser()
        self.contents.setFixedWidth(230)
        self.contents.setWordWrap(True)
        self.contents.setSpacing(2)
        self.contents.addItems(
            [text.partition("\n")[0].lstrip("# ") for text in self._pages.values()]
        )
        self.contents.currentRowChanged.connect(self._show)
        self.text.setOpenLinks(False)
        self.text.anchorClicked.connect(self.follow)
        row = QHBoxLayout(self)
        row.addWidget(self.contents)
        row.addWidget(self.text, 1)
        self.resize(1080, 660)
        self.follow(QUrl(_FIRST_PAGE))

    def _show(self, row: int) -> None:
        document = self.text.document()
        document.setMarkdown(list(self._pages.values())[row])
        document.setDocumentMargin(16)
        block = document.begin()
        while block.isValid():  # Qt sets Markdown with hardly any room between its paragraphs
            cursor, layout = QTextCursor(block), block.blockFormat()
            if not (cursor.currentTable() or layout.nonBreakableLines()):
                layout.setTopMargin(16 if layout.headingLevel() else 4 if block.textList() else 8)
                layout.setBottomMargin(4 if block.textList() else 8)
                cursor.setBlockFormat(layout)
            block = block.next()
        self.text.moveCursor(QTextCursor.MoveOperation.Start)

    def follow(self, link: QUrl) -> None:
        if link.scheme() in ("http", "https"):
            QDesktopServices.openUrl(link)
            return
        if link.path() in self._pages:
            self.contents.setCurrentRow(list(self._pages).index(link.path()))
        block = self.text.document().begin()
        while link.fragment() and block.isValid():
            words = "".join(c for c in block.text().lower() if c.isalnum() or c in " -_")
            if block.blockFormat().headingLevel() and words.replace(" ", "-") == link.fragment():
                top = self.text.document().documentLayout().blockBoundingRect(block).top()
                self.text.verticalScrollBar().setValue(int(top))
            block = block.next()

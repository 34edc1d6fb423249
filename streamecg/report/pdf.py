"""Writes a report as A4 pages, on which the ECG paper is true to scale."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from streamecg.report import style
from streamecg.report.document import (
    WIDTH_MM,
    Block,
    Canvas,
    Chart,
    Document,
    Heading,
    Paragraph,
    Table,
    Tables,
    Tiles,
    new_figure,
    title_of,
)

_PAGE_MM = (210.0, 297.0)
_MARGIN_MM = (_PAGE_MM[0] - WIDTH_MM) / 2
_BOTTOM_MM = 281.0
_MASTHEAD_MM, _RUNNING_HEAD_MM = 26.0, 4.0
_ROW_MM, _LINE_MM, _GUTTER_MM = 4.7, 3.7, 5.0
_FINDING_CHARS, _NOTE_CHARS = 122, 148


def render_pdf(documents: Sequence[Document]) -> bytes:
    output = io.BytesIO()
    metadata = {"Title": title_of(documents)}
    with PdfPages(output, metadata=metadata) as pdf, warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes, which is plain to see.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for document in documents:
            for figure in _pages(document):
                pdf.savefig(figure)
    return output.getvalue()


def _pages(document: Document) -> Iterator[Figure]:
    pages = _paginate(document)
    for number, page in enumerate(pages, 1):
        figure = new_figure(*_PAGE_MM)
        top = Canvas(figure, _MARGIN_MM, _MARGIN_MM)
        if number == 1:
            _masthead(document, top)
        else:
            top.text(0, 0, f"{document.title}: {document.subject}", color=style.MUTED)
        for y, draw in page:
            draw(Canvas(figure, _MARGIN_MM, y))
        foot = Canvas(figure, _MARGIN_MM, _BOTTOM_MM + 3)
        _box(foot, 0, 0, WIDTH_MM, 0.2, style.RULE)
        foot.text(0, 4, document.footer, color=style.MUTED, size=6.5)
        folio = f"Page {number} of {len(pages)}"
        foot.text(WIDTH_MM, 4, folio, color=style.MUTED, size=6.5, ha="right")
        yield figure


def _paginate(document: Document) -> list[list[tuple[float, Callable[[Canvas], None]]]]:
    charts = [_as_chart(block) for block in document.blocks]
    pages: list[list[tuple[float, Callable[[Canvas], None]]]] = [[]]
    y = _MARGIN_MM + _MASTHEAD_MM
    for index, chart in enumerate(charts):
        needed = chart.height_mm
        if isinstance(document.blocks[index], Heading):  # stays with what it heads
            note = isinstance(document.blocks[index + 1], Paragraph)
            needed += sum(c.height_mm for c in charts[index + 1 : index + 2 + note])
        if y + needed > _BOTTOM_MM:
            pages.append([])
            y = _MARGIN_MM + _RUNNING_HEAD_MM
        pages[-1].append((y, chart.draw))
        y += chart.height_mm
    return pages


def _as_chart(block: Block) -> Chart:
    if isinstance(block, Heading):
        return Chart("", 10.5, partial(_heading, block))
    if isinstance(block, Paragraph):
        lines = textwrap.wrap(block.text, _FINDING_CHARS if block.accent else _NOTE_CHARS)
        height = len(lines) * _LINE_MM + (3.6 if block.accent else 1.2)
        return Chart("", height, partial(_paragraph, lines, block.accent))
    if isinstance(block, Tiles):
        return Chart("", 21.0, partial(_tiles, block))
    if isinstance(block, Tables):
        rows = 1 + max(len(table.rows) for table in block.tables)
        return Chart("", rows * _ROW_MM + 3.5, partial(_tables, block))
    return block


def _box(
    canvas: Canvas, x: float, y: float, width: float, height: float, fill: str, edge: str = "none"
) -> None:
    (left, bottom), (right, top) = canvas.place(x, y + height), canvas.place(x + width, y)
    box = Rectangle((left, bottom), right - left, top - bottom, fc=fill, ec=edge, lw=0.6, zorder=0)
    canvas.figure.add_artist(box)


def _masthead(document: Document, canvas: Canvas) -> None:
    _box(canvas, 0, 0, WIDTH_MM, 12.5, style.NAVY)
    _box(canvas, 0, 12.5, WIDTH_MM, 12.5, style.TINT)
    canvas.text(4, 8.2, document.title, color="white", size=15, weight="bold")
    size = min(12.0, 480 / max(len(document.subject), 1))
    canvas.text(WIDTH_MM - 4, 8, document.subject, color="white", size=size, ha="right")
    for x, (name, value) in zip((4, 64, 96, 124), document.facts, strict=True):
        canvas.text(x, 17.2, name, color=style.MUTED, size=6.5)
        canvas.text(x, 21.8, value, size=min(8.0, 240 / len(value)), weight="bold")


def _heading(heading: Heading, canvas: Canvas) -> None:
    canvas.text(0, 6.5, heading.text, color=style.NAVY, size=10, weight="bold")
    _box(canvas, 0, 8.1, WIDTH_MM, 0.4, style.NAVY)


def _paragraph(lines: list[str], accent: str | None, canvas: Canvas) -> None:
    if accent:
        height = len(lines) * _LINE_MM + 2.4
        _box(canvas, 0, 0, WIDTH_MM, height, style.TINT)
        _box(canvas, 0, 0, 1.2, height, accent)
    for number, line in enumerate(lines):
        if accent:
            canvas.text(3.5, 4 + number * _LINE_MM, line, size=7.5)
        else:
            canvas.text(0, 2.8 + number * _LINE_MM, line, size=6.5, color=style.MUTED)


def _tiles(block: Tiles, canvas: Canvas) -> None:
    pitch = (WIDTH_MM + 2) / len(block.tiles)
    for number, tile in enumerate(block.tiles):
        x = number * pitch
        _box(canvas, x, 0.5, pitch - 2, 18, "none", style.RULE)
        canvas.text(x + 2.2, 4.8, tile.label, color=style.MUTED, size=6.5)
        canvas.text(x + 2.2, 11.8, tile.value, color=style.NAVY, size=15, weight="bold")
        beside = 3.7 * len(tile.value) - 1.7 * tile.value.count(".") + 3.2
        canvas.text(x + beside, 11.8, tile.unit, color=style.MUTED, size=6.5)
        canvas.text(x + 2.2, 16.2, tile.detail, color=style.MUTED, size=6.5)


def _tables(block: Tables, canvas: Canvas) -> None:
    pitch = (WIDTH_MM + _GUTTER_MM) / len(block.tables)
    for number, table in enumerate(block.tables):
        left = canvas.left_mm + number * pitch
        _table(table, Canvas(canvas.figure, left, canvas.top_mm + 1.5), pitch - _GUTTER_MM)


def _table(table: Table, canvas: Canvas, width: float) -> None:
    column = width * (1 - table.first_share) / (len(table.head) - 1)
    _box(canvas, 0, 0, width, _ROW_MM, style.TINT)
    for number, row in enumerate([table.head, *table.rows]):
        y = (number + 1) * _ROW_MM
        look = {"size": 7} if number else {"size": 6.5, "weight": "bold", "color": style.NAVY}
        canvas.text(1.2, y - 1.4, row[0], **look)
        for place, cell in enumerate(row[1:], 1):
            right = width * table.first_share + place * column
            canvas.text(right - 1.2, y - 1.4, cell, ha="right", **look)
        _box(canvas, 0, y - 0.1, width, 0.2, style.RULE)

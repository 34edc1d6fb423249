"""Writes a report as one HTML file, with no script and nothing to fetch."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from itertools import count
from string import Template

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
    Tiles,
    new_figure,
    title_of,
)

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title><style>{css}</style></head>
<body>{parts}</body></html>
"""
_PART = """<article><header><h1>{title}</h1><p>{subject}</p></header>
<dl>{facts}</dl>
{blocks}
<footer>{footer}</footer></article>
"""


def render_html(documents: Sequence[Document]) -> bytes:
    css = Template(files("streamecg.report").joinpath("report.css").read_text("utf-8"))
    numbers = count()
    return _PAGE.format(
        title=escape(title_of(documents)),
        css=css.substitute(vars(style)),
        parts="".join(_part(document, numbers) for document in documents),
    ).encode("utf-8", "replace")


def _part(document: Document, numbers: Iterator[int]) -> str:
    return _PART.format(
        title=escape(document.title),
        subject=escape(document.subject),
        facts="".join(
            f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>"
            for name, value in document.facts
        ),
        blocks="\n".join(_block(block, next(numbers)) for block in document.blocks),
        footer=escape(document.footer),
    )


def _block(block: Block, number: int) -> str:
    if isinstance(block, Heading):
        return f"<h2>{escape(block.text)}</h2>"
    if isinstance(block, Paragraph):
        look = f'"finding" style="border-color:{block.accent}"' if block.accent else '"note"'
        return f"<p class={look}>{escape(block.text)}</p>"
    if isinstance(block, Tiles):
        tiles = (
            f"<div><span>{escape(tile.label)}</span><b>{escape(tile.value)} "
            f"<small>{escape(tile.unit)}</small></b><span>{escape(tile.detail)}</span></div>"
            for tile in block.tiles
        )
        return f'<div class="tiles">{"".join(tiles)}</div>'
    if isinstance(block, Chart):
        label = escape(block.description)
        return f'<figure role="img" aria-label="{label}">{_svg(block, number)}</figure>'
    return f'<div class="tables">{"".join(map(_table, block.tables))}</div>'


def _table(table: Table) -> str:
    head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in table.head)
    rows = "".join(
        f'<tr><th scope="row">{escape(name)}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        + "</tr>"
        for name, *cells in table.rows
    )
    opening = f'<table style="--first:{table.first_share:.0%}">'
    return f"<div>{opening}<thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>"


def _svg(chart: Chart, number: int) -> str:
    figure = new_figure(WIDTH_MM, chart.height_mm)
    chart.draw(Canvas(figure))
    text = io.StringIO()
    figure.savefig(text, format="svg", transparent=True)
    svg = text.getvalue()
    svg = svg[svg.index("<svg") :]
    svg = re.sub(r"<metadata>.*?</metadata>|<style.*?</style>", "", svg, flags=re.DOTALL)
    svg = re.sub(r'<g id="[^"]*">', "<g>", svg)
    svg = re.sub(r"font-family: [^;\"]*;?| xmlns(:\w+)?=\"[^\"]*\"", "", svg)
    svg = re.sub(r' d="[^"]*"', lambda d: re.sub(r"(\.\d\d)\d+", r"\1", d[0]), svg)
    # Ids are shared by the whole page, so each drawing gets its own.
    svg = re.sub(r'( id="|url\(#|href="#)', rf"\1c{number}-", svg)
    return re.sub(r"\s*\n\s*", " ", svg)

"""A report as a list of blocks, which the HTML and the PDF writer each lay out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamecg.report import style

WIDTH_MM = 185.0
MM_PER_INCH = 25.4


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    accent: str | None = None  # the colour of a bar beside it; without one it is small print


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    unit: str = ""
    detail: str = ""


@dataclass(frozen=True)
class Tiles:
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Table:
    """The first column is text and the rest are figures. `head` may be just a title."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    first_share: float = 0.5  # of the width, for the first column


@dataclass(frozen=True)
class Tables:
    """Side by side."""

    tables: Sequence[Table]


@dataclass(frozen=True)
class Chart:
    description: str
    height_mm: float
    draw: Callable[[Canvas], None]


Block: TypeAlias = Heading | Paragraph | Tiles | Tables | Chart


@dataclass(frozen=True)
class Document:
    title: str
    subject: str
    facts: Sequence[tuple[str, str]]
    blocks: Sequence[Block]
    footer: str


@dataclass(frozen=True)
class Canvas:
    """A part of a figure, measured in millimetres from its top left corner."""

    figure: Figure
    left_mm: float = 0.0
    top_mm: float = 0.0

    def axes(self, x: float, y: float, width: float, height: float) -> Axes:
        (left, bottom), (right, top) = self.place(x, y + height), self.place(x + width, y)
        return self.figure.add_axes((left, bottom, right - left, top - bottom))

    def text(self, x: float, y: float, text: str, **options: Any) -> None:
        self.figure.text(*self.place(x, y), text, **options)

    def place(self, x: float, y: float) -> tuple[float, float]:
        width_mm, height_mm = self.figure.get_size_inches() * MM_PER_INCH
        return (self.left_mm + x) / width_mm, 1 - (self.top_mm + y) / height_mm


def title_of(documents: Sequence[Document]) -> str:
    return f"ECG report: {', '.join(dict.fromkeys(document.subject for document in documents))}"


def new_figure(width_mm: float, height_mm: float) -> Figure:
    return Figure(figsize=(width_mm / MM_PER_INCH, height_mm / MM_PER_INCH))


@contextmanager
def drawing_style() -> Iterator[None]:
    """The same look whatever the user's own matplotlib settings are."""
    settings = {
        **{"font.size": 7, "text.color": style.INK, "text.parse_math": False},
        **{"axes.edgecolor": style.RULE, "axes.linewidth": 0.6, "axes.labelcolor": style.MUTED},
        **{"axes.spines.top": False, "axes.spines.right": False, "axes.axisbelow": True},
        **{"grid.color": "#e8ecf0", "grid.linewidth": 0.5, "axes.labelsize": 6.5},
        **{f"{axis}tick.color": style.RULE for axis in "xy"},
        **{f"{axis}tick.labelcolor": style.MUTED for axis in "xy"},
        **{f"{axis}tick.labelsize": 6.5 for axis in "xy"},
        **{f"{axis}tick.major.size": 2 for axis in "xy"},
        **{"svg.fonttype": "none", "svg.hashsalt": "streamecg", "pdf.fonttype": 42},
    }
    with matplotlib.style.context(["default", settings]):
        yield

"""Colours, fonts and rendering for all figures. They avoid pyplot, and so touch no global state."""

import io
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
BLUE, ORANGE, GREEN, PINK, GOLD, SKY = SERIES
INK, GREY, PALE, EMPTY = "#1d2733", "#7b8591", "#dde3ea", "#e9eff5"
NO_DATA = "#a39a8b"
MARKERS = "osD^vP"

WEIGHT_COLOURS = LinearSegmentedColormap.from_list("weight", [EMPTY, SKY, BLUE, "#0b3558"])

DOTS_PER_INCH = 120

CHART = (5.8, 4.0)
"""The size in inches of a chart whose text can still be read on a phone."""

_FIRST_JOINED_LETTER = "\u0590"  # Hebrew and later Unicode blocks may need shaping or other fonts


class Canvas(Figure):
    """A figure that a notebook shows even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


@dataclass(frozen=True)
class Picture:
    """A rendered figure: its bytes, their media type (`kind`), its alternative text and caption."""

    content: bytes
    kind: str
    alt: str
    caption: str = ""


class SpacedTicks(MaxNLocator):
    """Round ticks along a horizontal axis, as many as have room for their labels."""

    def __init__(self, most: int = 6, integer: bool = False) -> None:
        super().__init__(most, integer=integer, steps=[1, 2, 5, 10], min_n_ticks=1)
        self.most = most

    def tick_values(self, vmin: float, vmax: float) -> Any:
        """Return the ticks between two limits."""
        axis: Any = self.axis
        points = 72 * axis.axes.bbox.width / axis.figure.dpi
        for bins in range(self.most, 0, -1):
            self.set_params(nbins=bins)
            ticks = np.asarray(super().tick_values(vmin, vmax))
            labels = axis.get_major_formatter().format_ticks(ticks)
            needed = 6.5 * max(map(len, labels)) + 8
            if len(ticks) < 2 or points * (ticks[1] - ticks[0]) >= needed * abs(vmax - vmin):
                return ticks
        inside = ticks[(ticks >= min(vmin, vmax)) & (ticks <= max(vmin, vmax))]
        return inside[len(inside) // 2 :][:1]


def canvas(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches, which keeps its parts from overlapping."""
    return Canvas(figsize=(width, height), layout="constrained")


def png(figure: Figure, tight: bool = True) -> bytes:
    """Render a figure. Cropping it `tight` costs one more pass."""
    options = {"format": "png", "pil_kwargs": {"compress_level": 3}}
    return _render(figure, bbox_inches="tight" if tight else None, **options)


def picture(figure: Figure, alt: str, caption: str = "") -> Picture:
    """Render a figure for a page, as PNG.

    If its text needs special fonts or shaping it is rendered as SVG, so that the browser draws
    that.
    """
    if not any(_letters_needing_fonts(text.get_text()) for text in figure.findobj(Text)):
        return Picture(png(figure, tight=False), "image/png", alt, caption)
    for axes in figure.axes:
        for collection in axes.collections:
            collection.set_rasterized(True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "paroed"}):
        content = _render(figure, format="svg", metadata={"Date": None})
    return Picture(content, "image/svg+xml", alt, caption)


def literal(text: object, most: int = 40) -> str:
    """Return the user's text as one short line that matplotlib will not read as mathematics."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (line if len(line) <= most else f"{line[: most - 1]}…").replace("$", r"\$")


def find_fonts(axes: Axes) -> None:
    """Let each text of `axes` fall back on installed fonts for the letters that its own lacks."""
    for text in (*axes.texts, axes.title, axes.xaxis.label, axes.yaxis.label):
        families = dict.fromkeys(
            filter(None, map(_family_with, _letters_needing_fonts(text.get_text())))
        )
        text.set_fontfamily([*text.get_fontfamily(), *families])


def drawable(text: str) -> bool:
    """Tell whether the installed fonts have every letter of `text`."""
    return all(map(_family_with, _letters_needing_fonts(text)))


def style_chart(axes: Axes, across: str, up: str) -> None:
    """Label the axes of a line chart, and give it a light grid."""
    axes.set(xlabel=across, ylabel=up, axisbelow=True)
    axes.grid(color=PALE, linewidth=0.7)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Name the curves of `axes` below the figure, where the names cannot cover them."""
    handles, labels = axes.get_legend_handles_labels()
    if set(labels) - {"sensor", "beam"}:  # these alone need no key
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def _letters_needing_fonts(text: str) -> list[str]:
    return sorted(
        {letter for letter in text if letter.isalpha() and letter >= _FIRST_JOINED_LETTER}
    )


def _render(figure: Figure, **options: Any) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, dpi=DOTS_PER_INCH, **options)
    return image.getvalue()


@cache
def _family_with(letter: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: "Sans" not in font.name)
    plain = (font for font in fonts if font.style == "normal" and "Last Resort" not in font.name)
    return next((font.name for font in plain if ord(letter) in _font_code_points(font.fname)), None)


@cache
def _font_code_points(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that was removed, or that FreeType cannot read
        return frozenset()

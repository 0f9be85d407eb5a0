"""What all figures share. They are made without pyplot, so no global state is touched."""

import io
import warnings

from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
BLUE, ORANGE, GREEN, PINK, GOLD, SKY = SERIES
INK, GREY, PALE, EMPTY = "#1d2733", "#7b8591", "#dde3ea", "#e9eff5"
MARKERS = "osD^vP"

WEIGHT_COLOURS = LinearSegmentedColormap.from_list("weight", [EMPTY, SKY, BLUE, "#0b3558"])

DOTS_PER_INCH = 120


class Canvas(Figure):
    """A figure that a notebook shows even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def canvas(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches, which keeps its parts from overlapping."""
    return Canvas(figsize=(width, height), layout="constrained")


def png(figure: Figure) -> bytes:
    """Render a figure."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; the page's tables spell it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")
    return image.getvalue()


def literal(text: object, most: int = 40) -> str:
    """Return the user's text as one short line that matplotlib will not read as mathematics."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (line if len(line) <= most else f"{line[: most - 1]}…").replace("$", r"\$")


def style_chart(axes: Axes, across: str, up: str) -> None:
    """Label the axes of a line chart, and give it a light grid."""
    axes.set(xlabel=across, ylabel=up, axisbelow=True)
    axes.grid(color=PALE, linewidth=0.7)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Name the curves of `axes` below the figure, where the names cannot cover them."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)

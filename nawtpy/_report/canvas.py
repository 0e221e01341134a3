"""What every plot shares. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness. Markers and
# line styles differ too, for print in grey.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"
_COLOURS = BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
#: A colour, a marker and a line for each of up to ten arms.
STYLES = tuple(zip(cycle(_COLOURS), "o^sDvP*X<>", cycle(["-", "--", "-.", ":"])))


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.2)) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib, which is nawtpy's 'plot' extra: pip install "
                "matplotlib"
            ) from error
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes, x: str, y: str, *others: Axes, columns: int = 2) -> Figure:
    """Label the axes, and put the legend above them, clear of the data."""
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))
    handles = [h for each in (ax, *others) for h in each.get_legend_handles_labels()[0]]
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        frameon=False,
    )
    return cast("Figure", ax.figure)


def literal(text: str) -> str:
    """Keep a name with dollar signs from being read as mathematics."""
    return text.replace("$", r"\$")

"""What the plots share: colours that colour-blind readers can tell apart, labels and bands."""

import functools
import io
import warnings
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesbandit.core.wording import printable

_OKABE_ITO = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_TOL_MUTED = "#882255", "#999933", "#332288", "#44AA99"
PALETTE = _OKABE_ITO + _TOL_MUTED
BLUE, ORANGE = PALETTE[:2]
GREY = "#888888"
# Learners that share a colour belong to different families.
_LEARNERS = (
    ("thompson",),
    ("dragon", "ucb", "ucwhittle-value"),
    ("bayes-ucb",),
    ("drawon", "explore-commit", "ucwhittle-penalty"),
    ("myopic-ucb", "interleave", "extreme-whittle"),
    ("myopic-thompson", "greedy", "wiql"),
    ("dragon-features", "index", "thresholding"),
    ("current-plan",),
    ("drawon-features", "thresholding-thompson"),
    ("rmab-ucb",),
)
_COLOURS = {
    name: colour for names, colour in zip(_LEARNERS, PALETTE, strict=True) for name in names
}
_COLOURS |= {"oracle": "#000000", "oracle-greedy": "#663300", "omr": "#AA4499", "random": GREY}
_OTHER_COLOURS = ("#EE3377", "#117733", "#BBAA00", "#6699CC")
_FALLBACK_FONTS = (
    "Noto Sans",
    "Noto Sans CJK JP",
    "Noto Sans Devanagari",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Nirmala UI",
)


def learner_colour(name: str) -> str:
    return _COLOURS.get(name) or _OTHER_COLOURS[zlib.crc32(name.encode()) % len(_OTHER_COLOURS)]


def arm_colour(arms: list[str], shown: list[str], arm: str) -> str:
    """An arm keeps its colour from plot to plot, if there are enough colours for all the arms."""
    among = arms if len(arms) <= len(PALETTE) else shown
    return PALETTE[among.index(arm) % len(PALETTE)]


@functools.cache
def plain_text() -> dict[str, Any]:
    """Return text properties under which a $ is a dollar, and other scripts find a font."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    family = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed), "sans-serif"]
    return {"parse_math": False, "usetex": False, "fontfamily": family}


def short(label: str, most: int = 32) -> str:
    text = printable(label)
    return text if len(text) <= most else text[: most - 1] + "…"


def prepare(ax: Axes | None, xlabel: str, ylabel: str, whole_x: bool = False) -> Axes:
    """Label the axes, or new ones. With `whole_x`, only whole numbers get a tick on the x axis."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(short(xlabel, 70), **plain_text())
    ax.set_ylabel(short(ylabel, 44), **plain_text())
    ax.spines[["top", "right"]].set_visible(False)
    if whole_x:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax


def band(ax: Axes, x: Any, lower: Any, upper: Any, colour: str, alpha: float = 0.18) -> Artist:
    return ax.fill_between(x, lower, upper, color=colour, alpha=alpha, lw=0)


def title(ax: Axes, text: str, most: int = 32) -> None:
    ax.set_title(short(text, most), **plain_text())


def name_rows(ax: Axes, rows: Any, names: Iterable[str], most: int = 24) -> None:
    ax.set_yticks(rows, [short(name, most) for name in names], **plain_text())


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    # Labels are set afterwards, since a legend leaves out those that begin with "_".
    box = ax.legend(handles, ["x"] * len(labels), frameon=False, fontsize="small")
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=short(label, 48), **plain_text())


def new_axes(width: float = 6.4, height: float = 3.8) -> Axes:
    """Make axes on a figure of their own, which pyplot never sees."""
    return Figure((width, height), layout="constrained").subplots()


def rendered(ax: Axes, format: str) -> bytes:
    """Return the figure as "png" or "svg". In an SVG the text stays text, so the browser finds the
    fonts that Matplotlib lacks."""
    buffer = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayesbandit"}
    omitted = ("Date", "Creator", "Format", "Type") if format == "svg" else ("Software",)
    with mpl.rc_context(settings), warnings.catch_warnings():
        if format == "svg":
            warnings.filterwarnings(
                "ignore", "Glyph .* missing|Matplotlib currently does not support"
            )
        figure: Any = ax.figure
        figure.savefig(buffer, format=format, dpi=130, metadata=dict.fromkeys(omitted))
    return buffer.getvalue()

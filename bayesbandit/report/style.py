"""Colours that colour-blind readers can tell apart, and labels that stay text."""

import functools
import io
import warnings
import zlib
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, then Tol's muted one.
PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#882255",
    "#999933",
    "#332288",
    "#44AA99",
)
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
_OWN = ("#EE3377", "#117733", "#BBAA00", "#6699CC")
_FALLBACKS = (
    "Noto Sans",
    "Noto Sans CJK JP",
    "Noto Sans Devanagari",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Nirmala UI",
)


def learner_colour(name: str) -> str:
    return _COLOURS.get(name) or _OWN[zlib.crc32(name.encode()) % len(_OWN)]


@functools.cache
def literal() -> dict[str, Any]:
    """Text properties under which a $ is a dollar, and other scripts find a font."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    family = ["DejaVu Sans", *(name for name in _FALLBACKS if name in installed), "sans-serif"]
    return {"parse_math": False, "usetex": False, "fontfamily": family}


def short(label: str, most: int = 32) -> str:
    text = "".join(each for each in label if each.isprintable())
    return text if len(text) <= most else text[: most - 1] + "…"


def prepare(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(short(xlabel, 70), **literal())
    ax.set_ylabel(short(ylabel, 44), **literal())
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    # Labels are set afterwards, since a legend leaves out those that begin with "_".
    box = ax.legend(handles, ["x"] * len(labels), frameon=False, fontsize="small")
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=short(label, 48), **literal())


def new_axes(width: float = 6.4, height: float = 3.8) -> Axes:
    """On a figure of its own, which pyplot never sees."""
    return Figure((width, height), layout="constrained").subplots()


def rendered(ax: Axes, format: str) -> bytes:
    """In an SVG the text stays text, so the browser finds the fonts that Matplotlib lacks."""
    buffer = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayesbandit"}
    metadata = dict.fromkeys(
        ("Date", "Creator", "Format", "Type") if format == "svg" else ("Software",)
    )
    with mpl.rc_context(settings), warnings.catch_warnings():
        if format == "svg":
            warnings.filterwarnings(
                "ignore", "Glyph .* missing|Matplotlib currently does not support"
            )
        figure: Any = ax.figure
        figure.savefig(buffer, format=format, dpi=130, metadata=metadata)
    return buffer.getvalue()

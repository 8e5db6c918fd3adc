"""The few kinds of chart that a report has, and text from models and users made fit for them."""

import base64
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from copes.utils.imports import require

MAX_LENGTH = 20_000

# Controls, lone surrogates and non-characters are not valid in a page or an SVG, and the marks
# that override direction would show the text after them in another order than the model wrote it.
_UNSHOWABLE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)

Figure = Any

# Okabe and Ito's, which stay apart under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_DASHES = ("-", "--", ":", "-.")
_MAX_MARKERS = 33
_MAX_LABEL_LENGTH = 44


def visible(text: str) -> str:
    """Write each character that a page cannot show as its escape sequence."""
    return _UNSHOWABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def shortened(text: str, longest: int = MAX_LENGTH) -> str:
    if len(text) <= longest:
        return text
    half = longest // 2
    return f"{text[:half]} […{len(text) - 2 * half:,} characters…] {text[-half:]}"


@dataclass(frozen=True)
class Curve:
    label: str
    x: Sequence[float]
    y: Sequence[float]
    band: Sequence[tuple[float, float]] = ()
    """The low and the high end at each x."""
    style: int | None = None
    """Curves with the same number look alike in every chart. Default: the curve's place."""


def curve_chart(
    curves: Sequence[Curve],
    x_label: str,
    y_label: str,
    *,
    percent: bool = False,
    star_best: bool = False,
) -> Figure:
    """Draw the curves, and return the matplotlib figure."""
    figure, axes = _chart(x_label, y_label, percent)
    lines = []
    for place, curve in enumerate(curves):
        dash, colour = divmod(place if curve.style is None else curve.style, len(COLOURS))
        look = {"color": COLOURS[colour], "linestyle": _DASHES[dash % len(_DASHES)]}
        marker = "o" if len(curve.x) <= _MAX_MARKERS else None
        lines += axes.plot(curve.x, curve.y, marker=marker, markersize=3.5, **look)
        if curve.band:
            low, high = zip(*curve.band, strict=True)
            if len(curve.x) == 1:
                axes.vlines(curve.x, low, high, color=look["color"], alpha=0.4)
            axes.fill_between(curve.x, low, high, color=look["color"], alpha=0.13, linewidth=0)
        if star_best and curve.y:
            best = max(range(len(curve.y)), key=curve.y.__getitem__)
            axes.plot(curve.x[best], curve.y[best], "*", markersize=11, color=look["color"])
    if all(float(x).is_integer() for curve in curves for x in curve.x):
        _whole_ticks(axes)
    _legend(figure, lines, [curve.label for curve in curves])
    return figure


def range_chart(curves: Sequence[Curve], x_label: str, y_label: str) -> Figure:
    """Draw the curves' bands side by side at each x, each with a dot at its y."""
    figure, axes = _chart(x_label, y_label)
    dots = []
    for place, curve in enumerate(curves):
        colour = COLOURS[place % len(COLOURS)]
        x = [each + 0.7 * ((place + 0.5) / len(curves) - 0.5) for each in curve.x]
        width = min(2.0, 130 / (len(x) * len(curves)))
        axes.vlines(x, *zip(*curve.band, strict=True), color=colour, linewidth=width, alpha=0.6)
        dots += axes.plot(x, curve.y, "o", color=colour, markersize=1 + 1.5 * width)
    _whole_ticks(axes)
    _legend(figure, dots, [curve.label for curve in curves])
    return figure


def stack_chart(
    x: Sequence[int],
    parts: Mapping[str, Sequence[float]],
    x_label: str,
    y_label: str,
    *,
    percent: bool = False,
) -> Figure:
    """Draw stacked parts. One that is always zero is left out, and no other takes its colour."""
    figure, axes = _chart(x_label, y_label, percent)
    bottom, bars = [0.0] * len(x), {}
    for place, (name, heights) in enumerate(parts.items()):
        if any(heights):
            bars[name] = axes.bar(x, heights, bottom=bottom, color=COLOURS[place % len(COLOURS)])
            bottom = [below + height for below, height in zip(bottom, heights, strict=True)]
    _whole_ticks(axes)
    _legend(figure, list(bars.values()), list(bars))
    return figure


def as_image(figure: Figure) -> str:
    """Return a `data:` address. An SVG that is shown as an image cannot run or load anything."""
    matplotlib, svg = require("matplotlib", "report"), io.BytesIO()
    # The browser draws the text, with its own fonts; and the same figures give the same bytes.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "copes"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _chart(x_label: str, y_label: str, percent: bool = False) -> tuple[Figure, Any]:
    figure = require("matplotlib.figure", "report").Figure((4.8, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e4e4e4")
    if percent:
        axes.yaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 6) + 0:g}%")
    return figure, axes


def _whole_ticks(axes: Any) -> None:
    axes.locator_params(axis="x", integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 10])


def _legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    if not labels:
        return
    # Names differ at their ends more often than at their beginnings.
    shown = [visible(" ".join(label.split())) for label in labels]
    shown = [
        text if len(text) <= _MAX_LABEL_LENGTH else f"…{text[-_MAX_LABEL_LENGTH:]}"
        for text in shown
    ]
    columns = max(1, min(4, 60 // (max(map(len, shown)) + 6)))
    figure.set_figheight(figure.get_figheight() + 0.2 * ((len(shown) - 1) // columns))
    legend = figure.legend(
        handles, shown, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # A name with dollar signs is not a formula.

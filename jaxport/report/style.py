"""The look that every figure shares, and the forms that plotly needs its numbers and labels in."""

import html
from collections.abc import Iterable
from typing import Any

import numpy as np

# Plotly's own JSON. Its Python classes take longer to import and fill than a small sweep takes to solve.
Figure = dict[str, Any]

INK, MUTED, RULE = "#1c2733", "#66727f", "#e4e8ec"
NAVY, TEAL, AMBER = "#1f4e79", "#1b8a7a", "#c8691c"
GREY, PALE = "#8b96a1", "#b7c4d0"
BAND = "rgba(31, 78, 121, 0.10)"
BLUES = [[0, "#eef4fa"], [0.5, "#7fabd1"], [1, "#173f66"]]
PALE_BLUES = [[0, "#f1f6fb"], [1, "#8db7db"]]  # behind text
PALE_AMBERS = [[0, "#fdf8f2"], [1, "#eaa66e"]]  # behind text, where more is worse
MID_BLUES = [[0, "#d5e4f2"], [1, "#173f66"]]  # where the smallest weight must still show
SIGNED = [[0, "#a8500f"], [0.499, "#f6dfca"], [0.5, "#d5e4f2"], [1, "#173f66"]]  # shorts and longs
PALE_SIGNED = [[0, "#eab184"], [0.499, "#fbeee2"], [0.5, "#f1f6fb"], [1, "#8db7db"]]
RIVAL_COLOURS = {"equal weight": AMBER, "benchmark": TEAL, "cash": GREY}
_MODEL_COLOURS = {"nominal": NAVY, "optimistic": TEAL, "pessimistic": AMBER}
_OTHER_COLOURS = ("#7a5ea8", "#b5485d", "#5f8f2f", "#3b9bc9", "#a08a1e", "#80604a", "#c46fae", "#5b6670")

_AXIS = {
    "gridcolor": RULE,
    "linecolor": "#b9c2cb",
    "zeroline": False,
    "automargin": True,
    "ticks": "",
    "ticklabelstandoff": 4,
    "tickfont": {"color": MUTED},
    "title": {"font": {"size": 12, "color": MUTED}, "standoff": 10},
}
TEMPLATE = {
    "layout": {
        "font": {"family": "Inter, 'Segoe UI', Helvetica, Arial, sans-serif", "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 56, "r": 12, "t": 32, "b": 44},
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "traceorder": "normal"},
        "hovermode": "closest",
        "xaxis": {**_AXIS, "showgrid": False, "showline": True},
        "yaxis": _AXIS,
    },
    "data": {"heatmap": [{"colorbar": {"thickness": 10, "outlinewidth": 0}, "hoverongaps": False}]},
}
EMPTY: Figure = {
    "data": [],
    "layout": {
        "xaxis": {"visible": False},
        "yaxis": {"visible": False},
        "annotations": [
            {"text": "Nothing to draw for this choice.", "showarrow": False, "font": {"color": MUTED}}
        ],
    },
}


def model_colour(name: str, position: int) -> str:
    return _MODEL_COLOURS.get(name, _OTHER_COLOURS[position % len(_OTHER_COLOURS)])


def ramp(share: float) -> str:
    """From pale blue at 0 to navy at 1, for lines that have an order."""
    pale, dark = (166, 200, 228), (14, 42, 71)
    return "rgb({}, {}, {})".format(*(round(a + share * (b - a)) for a, b in zip(pale, dark, strict=True)))


def numbers(values: Any) -> list[Any]:
    """Nested lists with None for NaN, to seven figures: more would only make the page larger."""
    array = np.asarray(values, float)
    finite = np.isfinite(array)
    array = np.where(finite, array, 0.0)
    scale = 10.0 ** (6 - np.floor(np.log10(np.clip(np.abs(array), 1e-15, 1e6))))
    short = (np.rint(array * scale) / scale).astype(object)
    short[~finite] = None
    return short.tolist()


def labels(names: Iterable[object]) -> list[str]:
    """Plotly reads tags and links in its labels, so the user's text is escaped for it."""
    return [html.escape(str(name), quote=False) for name in names]


def axis(title: str, **settings: Any) -> dict[str, Any]:
    return {"title": {"text": title}, **settings}


def to_plotly(figure: Figure, title: str, caption: str = "") -> Any:
    from plotly.graph_objects import Figure as PlotlyFigure

    heading = {
        "title": {"text": labels([f"{title} ({caption})" if caption else title])[0], "x": 0.01},
        "margin": {"t": 88},
    }
    return PlotlyFigure(figure["data"], {**figure["layout"], **heading, "template": TEMPLATE})

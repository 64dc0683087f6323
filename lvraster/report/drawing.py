"""What every figure shares."""

import io
from typing import Any

from matplotlib.figure import Figure

OURS, RIVAL, MISS, GUIDE = "#21618c", "#999999", "#d35400", "#333333"


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6, 4), **sharing: Any
) -> tuple[Figure, Any]:
    """A figure and a flat array of its axes, made without pyplot, so that it needs no display."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()

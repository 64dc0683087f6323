"""Leaving out the pixels, or rows, that are more novel than the user accepts."""

from typing import Any

import numpy as np

from lvraster.errors import require
from lvraster.model.model import Model
from lvraster.model.prediction import LAYERS
from lvraster.writers.statistics import TOO_NOVEL


def require_limit(max_novelty: float | None) -> None:
    require(
        max_novelty is None or max_novelty > 0,
        f"--max-novelty is {max_novelty}, but must be above 0. A limit of 1 leaves out what is flagged as novel.",
    )


def require_novelty(model: Model, max_novelty: float | None) -> None:
    require(
        max_novelty is None or model.has_novelty,
        "A published model has no novelty until it is adapted. Leave out --max-novelty, or use `lvraster adapt`.",
    )


def blank_novel_pixels(maps: np.ndarray, max_novelty: float) -> None:
    """In place, in an array of (models, layers and flags, y, x)."""
    for layers in maps:
        too_novel = layers[LAYERS.index("novelty")] > max_novelty
        layers[:-1, too_novel], layers[-1, too_novel] = np.nan, TOO_NOVEL


def without_novel_rows(layers: dict[str, np.ndarray], max_novelty: float) -> dict[str, np.ndarray]:
    """A table has no column of flags, so the novelty stays to say why a row is empty."""
    too_novel = layers["novelty"] > max_novelty
    blanks: dict[str, Any] = {"novelty": layers["novelty"], "flags": np.uint8(TOO_NOVEL)}
    return {name: np.where(too_novel, blanks.get(name, np.nan), values) for name, values in layers.items()}

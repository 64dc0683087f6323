"""The chance that a new measurement exceeds a value, from the skewed errors of plots with a like prediction.

An error counts in reaches: how far the interval extends on its side. So the bounds lie at -1 and 1.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lvraster.errors import require
from lvraster.intervals.target import Target
from lvraster.intervals.widths import IntervalRule
from lvraster.loops.curves import sum_of_curves

_PREFIX = "above_"
# The IPCC's words, each with the highest chance that it stands for.
WORDS = {"very unlikely": 0.1, "unlikely": 1 / 3, "as likely as not": 2 / 3, "likely": 0.9, "very likely": 1.0}

# Plots count by a bell curve in the rank of their prediction.
_RANK_SPREAD = 0.15
# Beside them stand this many plots with a symmetric shape of errors: their own mirrored, or one known beforehand.
_MIRRORED_PLOTS, _KNOWN_PLOTS = 5, 30
_SMOOTHING = 0.5
_RANKS = np.linspace(0, 1, 11)
# The table's columns are even in z / (1 + |z|), which takes in every error z and has a column at each bound.
_STEPS = 512
_SQUEEZED = np.linspace(-1, 1, _STEPS + 1)
_ERRORS = _SQUEEZED / np.maximum(1 - np.abs(_SQUEEZED), 1e-9)
_LOWER, _UPPER = _STEPS // 4, 3 * _STEPS // 4


def limit_of(layer: object) -> float | None:
    """The limit whose chance a layer of this name holds, or None for any other layer."""
    found = re.fullmatch(rf"{_PREFIX}(-?\d+(\.\d+)?)", str(layer))
    return float(found[1]) if found else None


def limits_by_layer(above: Any) -> dict[str, float]:
    """A number, several or None, as limits: each once, by the names of their layers.

    >>> limits_by_layer([100, np.float32(0.1), 1e2])
    {'above_100': 100.0, 'above_0.1': 0.1}
    """
    values = [] if above is None else list(above) if np.iterable(above) else [np.asarray(above)[()]]
    # By way of text, a float32 stays the number that was typed.
    typed = [float(str(value)) if isinstance(value, np.floating) else value for value in values]
    numbers = [float(value) + 0.0 for value in typed if isinstance(value, Real) and math.isfinite(value)]
    require(len(numbers) == len(values), f"--above takes finite numbers, in the target's unit, but found {above!r}.")
    return {_PREFIX + np.format_float_positional(value, trim="-"): value for value in numbers}


@dataclass(frozen=True, eq=False)
class Chances:
    """`table` has a row for each of the `estimates`, and gives the share of errors above each of `_ERRORS`."""

    estimates: np.ndarray
    table: np.ndarray

    @classmethod
    def of(
        cls,
        estimates: np.ndarray,
        errors: np.ndarray,
        weights: np.ndarray,
        known: np.ndarray | None,
        rule: IntervalRule,
    ) -> "Chances":
        """The chances that held-out rows give. `weights` count plots; `known` samples the errors' shape, if known."""
        if known is None:
            usual = _MIRRORED_PLOTS * _filling_interval(np.r_[errors, -errors], np.r_[weights, weights], rule.level)
        else:
            usual = _KNOWN_PLOTS * _filling_interval(known, np.ones(known.size), rule.level)
        # Rows that tie, as at a bound, share their rank.
        ranks = np.mean([np.searchsorted(np.sort(estimates), estimates, side) for side in ("left", "right")], axis=0)
        nearness = np.exp(-0.5 * np.square((ranks / max(estimates.size, 1) - _RANKS[:, None]) / _RANK_SPREAD))
        table = [_true_to_bounds(_shares_above(usual + _counts(errors, weights * near)), rule) for near in nearness]
        return cls(np.quantile(estimates, _RANKS) if estimates.size else _RANKS, np.array(table, np.float32))

    def above(
        self, limits: Mapping[str, float], target: Target, estimate: np.ndarray, reach: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The chance of exceeding each limit, for estimates and their (below, above) reach on the modelled scale."""
        centre, (low, high) = target.clip(estimate), target.backward(np.array([-np.inf, np.inf]))
        row = sum_of_curves(centre[None], self.estimates[None], np.arange(float(_RANKS.size))[None])
        below, above = np.maximum(reach.astype(centre.dtype), 1e-30)

        def chance(limit: float) -> np.ndarray:
            if not low <= limit < high:
                return np.where(np.isnan(centre), centre, limit < low)
            gap = float(np.clip(target.forward(np.array(limit)), -1e30, 1e30)) - centre
            side = np.where(gap > 0, above, below)
            squeezed = np.copysign(1 - side / (side + np.abs(gap)), gap)
            return _interpolated(self.table, row, (1 + squeezed) * (_STEPS / 2))

        return {name: chance(limit) for name, limit in limits.items()}


def _filling_interval(errors: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """Their shares by column, once stretched to the interval: any margin for a new site then tells in the chances."""
    spread = np.quantile(np.abs(errors), level, weights=weights, method="inverted_cdf")
    return _counts(errors / (spread or 1), weights / weights.sum())


def _counts(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    columns = np.rint((1 + errors / (1 + np.abs(errors))) * _STEPS / 2).astype(int)
    return np.bincount(np.clip(columns, 1, _STEPS - 1), weights, _STEPS + 1)


def _shares_above(counts: np.ndarray) -> np.ndarray:
    """Smoothed by a logistic curve, as wide as Silverman's rule suggests for the spread of the middle half."""
    filled = np.flatnonzero(counts)
    errors, shares = _ERRORS[filled], counts[filled] / counts.sum()
    low, high = np.quantile(errors, (0.25, 0.75), weights=shares, method="inverted_cdf")
    width = max(_SMOOTHING * (high - low) * counts.sum() ** -0.2, 0.01)
    return (1 + np.tanh((errors - _ERRORS[:, None]) / width)) @ shares / 2


def _true_to_bounds(shares: np.ndarray, rule: IntervalRule) -> np.ndarray:
    """A row of the table, with no more beyond the bounds than the level allows. Each tail keeps its shape."""
    tails, misses = np.array([1 - shares[_LOWER], shares[_UPPER]]), 1 - rule.level
    below, above = np.minimum(tails, misses / 2 if rule.asymmetric else tails * misses / max(tails.sum(), misses))
    return np.interp(shares, [0, shares[_UPPER], shares[_LOWER], 1], [0, above, 1 - below, 1])


def _interpolated(table: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Values between a table's cells, and NaN for NaN. Rounding cannot make them rise along a row."""
    with np.errstate(invalid="ignore"):
        top = np.clip(row.astype(np.int32), 0, len(table) - 2)
        left = np.clip(column.astype(np.int32), 0, _STEPS - 1)
    down, across = np.subtract(row, top, dtype=row.dtype), np.subtract(column, left, dtype=row.dtype)
    at, cells, up = (top * (_STEPS + 1) + left).astype(np.intp), table.ravel(), 1 - down
    before, after = (up * cells[step:].take(at) + down * cells[step + _STEPS + 1 :].take(at) for step in (0, 1))
    return np.minimum(np.maximum(before + across * (after - before), after), 1)

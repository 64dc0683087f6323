"""Scores for predictions and their intervals."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from lvraster.intervals.binned import bin_of, inner_edges
from lvraster.intervals.held_out import Skill
from lvraster.model.given_rows import group_codes
from lvraster.model.prediction import Prediction

_STRATA = 5
_LVS_SHOWN = 5
_NO_INTERVALS: dict[str, Any] = {
    **dict.fromkeys(("coverage", "coverage_low", "coverage_high", "mean_exceedance"), np.nan),
    **dict.fromkeys(("coverage_by_width", "coverage_by_lv"), ()),
    "holds": False,
}


@dataclass(frozen=True)
class Stratum:
    """The rows whose width or score lies from `low` to `high`."""

    low: float
    high: float
    n: int
    coverage: float


@dataclass(frozen=True)
class Evaluation:
    """Shares are fractions of 1, sizes are in the target's unit, and what is undefined is NaN.

    `bias` is prediction minus observation. `coverage_low` and `coverage_high` are a 95 % Clopper-Pearson
    interval that counts groups, not rows. `holds` is false if coverage falls short of the level by more than chance
    explains. The interval score is the width plus 2/α times the distance by which
    the observation lies outside; `mean_exceedance` is that distance among the misses. The correlations are
    between width and absolute error.
    """

    n: int
    n_groups: int
    level: float
    rmse: float
    r2: float
    bias: float
    has_skill: bool
    coverage: float
    coverage_low: float
    coverage_high: float
    holds: bool
    misses_above: int
    misses_below: int
    mean_width: float
    median_width: float
    interval_score: float
    mean_exceedance: float
    pearson: float
    spearman: float
    novel_share: float
    coverage_by_width: tuple[Stratum, ...]
    coverage_by_lv: tuple[tuple[Stratum, ...], ...]

    @classmethod
    def of(
        cls,
        observed: ArrayLike,
        result: Prediction,
        *,
        level: float,
        groups: ArrayLike | None = None,
        scores: np.ndarray | None = None,
        n_calibration: float = np.inf,
    ) -> "Evaluation":
        """Score any intervals. `scores`, as (LVs, rows), adds coverage by LV bin."""
        y = np.asarray(observed, dtype=float)
        codes = group_codes(groups, y.size)
        errors, widths = result.prediction - y, 2 * result.half_width
        above, below = y > result.upper, y < result.lower
        covered = ~(above | below)
        exceedance = np.maximum(y - result.upper, 0) + np.maximum(result.lower - y, 0)
        n_groups = int(codes.max()) + 1
        # Groups of uneven size are worth fewer independent trials than their number.
        trials = y.size**2 / np.sum(np.bincount(codes) ** 2)
        hits = covered.mean() * trials
        high = 1.0 if covered.all() else float(stats.beta.ppf(0.975, hits + 1, trials - hits))
        # Even sound intervals miss their level by the luck of the calibration rows.
        chance = np.hypot(high - covered.mean(), 1.96 * np.sqrt(level * (1 - level) / n_calibration))
        skill = Skill.of(y, result.prediction, codes)
        varies = np.ptp(widths) > 1e-9 * widths.mean() and np.ptp(np.abs(errors)) > 0
        width_edges = np.unique(np.quantile(widths, np.linspace(0, 1, _STRATA + 1)[1:-1])) if varies else np.empty(0)
        lvs = () if scores is None else scores[:_LVS_SHOWN]
        found = cls(
            n=y.size,
            n_groups=n_groups,
            level=level,
            rmse=skill.rmse,
            r2=skill.r2,
            bias=float(errors.mean()),
            has_skill=skill.is_real,
            coverage=float(covered.mean()),
            coverage_low=float(stats.beta.ppf(0.025, hits, trials - hits + 1)) if covered.any() else 0.0,
            coverage_high=high,
            holds=bool(covered.mean() + chance >= level),
            misses_above=int(above.sum()),
            misses_below=int(below.sum()),
            mean_width=float(widths.mean()),
            median_width=float(np.median(widths)),
            interval_score=float(np.mean(widths + 2 / (1 - level) * exceedance)),
            mean_exceedance=0.0 if covered.all() else float(exceedance[~covered].mean()),
            pearson=float(np.corrcoef(widths, np.abs(errors))[0, 1]) if varies else np.nan,
            spearman=float(stats.spearmanr(widths, np.abs(errors))[0]) if varies else np.nan,
            novel_share=np.nan if np.isnan(result.novelty).all() else float(np.mean(result.novelty > 1)),
            coverage_by_width=_strata(widths, width_edges, covered),
            coverage_by_lv=tuple(_strata(score, inner_edges(score, _STRATA), covered) for score in lvs),
        )
        return replace(found, **_NO_INTERVALS) if np.isnan(widths).all() else found

    def to_dict(self) -> dict[str, Any]:
        """Plain values fit for JSON, with None for what is undefined."""
        return {key: None if value != value else value for key, value in asdict(self).items()}


def _strata(values: np.ndarray, edges: np.ndarray, covered: np.ndarray) -> tuple[Stratum, ...]:
    bins = bin_of(values, edges)
    members = (bins == index for index in np.unique(bins))
    return tuple(
        Stratum(float(values[rows].min()), float(values[rows].max()), int(rows.sum()), float(covered[rows].mean()))
        for rows in members
    )

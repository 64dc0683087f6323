"""The held-out rows behind a model's intervals, and the widths that follow from them."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import is_count, require, require_choice
from lvraster.intervals.binned import BinnedWidths, fit_bins
from lvraster.intervals.conformal import require_enough
from lvraster.intervals.scale import ErrorScale, ScaledWidths, conformal_factors
from lvraster.intervals.target import Target
from lvraster.latent.regression import Position

Widths = BinnedWidths | ScaledWidths


@dataclass(frozen=True)
class IntervalRule:
    """How widths are made. `n_bins` and `n_components` concern binned intervals alone."""

    method: str
    level: float
    asymmetric: bool
    n_bins: int
    n_components: int | None

    def __post_init__(self) -> None:
        require_choice("intervals", self.method, ("adaptive", "binned", "global"))
        require(0 < self.level < 1, f"The level is {self.level:g}, but must lie between 0 and 1, as 0.95 does.")
        require(
            is_count(self.n_bins) and self.n_bins <= 1000,
            f"The number of bins is {self.n_bins}, but must be 1 to 1000.",
        )
        require(
            self.n_components is None or is_count(self.n_components), "Intervals need a whole number of components."
        )


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Rows as seen by a regression, and an error scale, that were not fitted on them.

    `source` is ``"cv"`` for out-of-fold rows, which may each appear once for every repeat of the folds, and
    ``"split"`` for rows that took no part in the fit; ``"reused"`` if some of them did after all.
    """

    source: str
    observed: np.ndarray
    position: Position
    scale: np.ndarray
    groups: np.ndarray

    def __post_init__(self) -> None:
        require_choice("calibration", self.source, ("cv", "split", "reused"))
        require(
            self.position.values.ndim == 2
            and self.observed.shape == self.scale.shape == self.groups.shape == self.position.values.shape[1:]
            and np.all(self.scale > 0),
            "the calibration rows' arrays do not fit together",
        )

    def __getitem__(self, rows: np.ndarray) -> "HeldOut":
        return HeldOut(self.source, self.observed[rows], self.position[rows], self.scale[rows], self.groups[rows])

    @property
    def n_groups(self) -> int:
        return np.unique(self.groups).size


def calibrate_widths(
    rule: IntervalRule, rows: HeldOut, target: Target, explained: np.ndarray, scale: ErrorScale
) -> Widths:
    require_enough(rows.groups, rule.level, rule.asymmetric)
    residuals = target.residuals(rows.observed, rows.position.estimate)
    if rule.method == "binned":
        weights = explained[: rule.n_components]
        return fit_bins(rows.position.scores, residuals, weights, rule.n_bins, rule.level, rule.asymmetric)
    if rule.method == "global":
        scale, ratios = ErrorScale.constant(), residuals
    else:
        ratios = residuals / rows.scale
    return ScaledWidths(scale, *conformal_factors(ratios, rows.groups, rule.level, rule.asymmetric))


def describe_promise(rule: IntervalRule, source: str) -> str:
    """What the intervals guarantee, in words for a map's reader."""
    level = f"{rule.level * 100:g} %"
    like = "on average over new samples like the calibration samples; not for each pixel"
    if rule.method == "binned":
        return f"No guarantee: averaged bin quantiles (Duma et al.) aim at {level} coverage and often fall short."
    if source == "reused":
        return f"No guarantee: calibrated on rows that the model was fitted on, so coverage may be far below {level}."
    if source == "split":
        return f"Guaranteed: coverage of at least {level}, {like}."
    return f"Cross-validated, with no formal guarantee: coverage of about {level}, {like}."

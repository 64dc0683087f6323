"""The held-out rows behind a model's intervals, and the widths that follow from them."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import is_count, require, require_choice
from lvraster.intervals.adaptation import Adaptation
from lvraster.intervals.binned import BinnedWidths, fit_bins
from lvraster.intervals.conformal import conformal_quantile, require_enough, student_quantile
from lvraster.intervals.plots import Plots
from lvraster.intervals.scale import ErrorScale, ScaledWidths, side_factors
from lvraster.intervals.sites import site_factors
from lvraster.intervals.target import Target
from lvraster.latent.regression import SUMMARY_ROWS, Position

Widths = BinnedWidths | ScaledWidths

_SOURCES = ("cv", "split", "reused", "sites", "adapted", "adapted_reused", "published")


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
    ``"split"`` for rows that took no part in the fit; ``"reused"`` if some of them did after all. It is ``"sites"``
    for rows whose whole site was left out; their groups are then the sites. It is ``"adapted"`` for local plots under a
    line that was fitted without them, and ``"published"`` for no rows at all.
    """

    source: str
    observed: np.ndarray
    position: Position
    scale: np.ndarray
    groups: np.ndarray
    plots: Plots

    def __post_init__(self) -> None:
        require_choice("calibration", self.source, _SOURCES)
        require(
            self.position.values.ndim == 2
            and self.observed.shape
            == self.scale.shape
            == self.groups.shape
            == self.plots.ids.shape
            == self.position.values.shape[1:]
            and np.all(self.scale > 0),
            "the calibration rows' arrays do not fit together",
        )

    @classmethod
    def none(cls) -> "HeldOut":
        empty, position = np.empty(0), Position(np.empty((SUMMARY_ROWS + 1, 0)))
        return cls("published", empty, position, empty, np.empty(0, int), Plots.unknown(0))

    def __getitem__(self, rows: np.ndarray) -> "HeldOut":
        observed, scale, groups = self.observed[rows], self.scale[rows], self.groups[rows]
        return HeldOut(self.source, observed, self.position[rows], scale, groups, self.plots[rows])

    @property
    def is_adapted(self) -> bool:
        return self.source.startswith("adapted")

    @property
    def n_groups(self) -> int:
        return np.unique(self.groups).size

    def reach(self, widths: Widths | None, rule: IntervalRule) -> np.ndarray:
        """How far each row's interval reaches below and above."""
        assert widths, "only a model with no rows of its own has no widths"
        if isinstance(widths, ScaledWidths) and rule.method == "adaptive":
            # The model's own scale was fitted on these rows; their cross-fitted scale was not.
            return np.outer([widths.below, widths.above], self.scale)
        return widths.reach(self.position)


@dataclass(frozen=True, eq=False)
class LeftOutSites:
    """Every training row, predicted without its site. A row's group is its site's place among the `names`."""

    names: tuple[str, ...]
    rows: HeldOut

    def __post_init__(self) -> None:
        require(np.unique(self.rows.groups).tolist() == list(range(len(self.names))), "the sites lack names or rows")


def calibrate_widths(
    rule: IntervalRule,
    rows: HeldOut,
    by_site: HeldOut | None,
    target: Target,
    explained: np.ndarray,
    scale: ErrorScale | Adaptation,
) -> Widths:
    """With rows `by_site`, intervals are wide enough for a new site, and never narrower than the known ones need."""
    if rows.is_adapted and isinstance(scale, Adaptation) and rule.method != "binned":
        factor = float(student_quantile((1 + rule.level) / 2, scale.line.freedom))
        if rule.method == "global":
            return ScaledWidths(ErrorScale.constant(), factor * scale.usual_scale, factor * scale.usual_scale)
        return ScaledWidths(scale, factor, factor)
    require_enough(rows.groups, rule.level, rule.asymmetric)
    if rule.method == "binned":
        rows = by_site or rows
        residuals, weights = target.residuals(rows.observed, rows.position.estimate), explained[: rule.n_components]
        return fit_bins(rows.position.scores, residuals, weights, rule.n_bins, rule.level, rule.asymmetric)
    is_global = rule.method == "global"

    def ratios(part: HeldOut) -> np.ndarray:
        return target.residuals(part.observed, part.position.estimate) / (1 if is_global else part.scale)

    factors = np.array(side_factors(conformal_quantile, ratios(rows), rows.groups, rule.level, rule.asymmetric))
    if by_site:
        factors = np.maximum(factors, site_factors(ratios(by_site), by_site.groups, rule.level, rule.asymmetric))
    return ScaledWidths(ErrorScale.constant() if is_global else scale, *factors.tolist())

"""A model facing measured rows, under its own interval rule or another."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import require
from lvraster.evaluation.metrics import Evaluation
from lvraster.intervals.calibration import HeldOut, IntervalRule, Widths
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.suspects import suspect_rows
from lvraster.model.model import Model, as_model
from lvraster.model.prediction import Prediction, conclude

_CHECK_FOLDS = 40
_SWEPT_BINS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)


@dataclass(frozen=True, eq=False)
class Trial:
    model: Model
    rows: HeldOut
    rows_are_new: bool

    @classmethod
    def on_new_rows(cls, model: Any, X: ArrayLike, y: ArrayLike, **options: Any) -> "Trial":
        fitted = as_model(model)
        return cls(fitted, fitted.observe(X, y, **options), True)

    @classmethod
    def on_calibration_rows(cls, model: Any) -> "Trial":
        """Each row once, with an interval calibrated without its group, or its site."""
        model = as_model(model)
        model.require_rows("Held-out scores")
        return cls(model, model.scored_rows, False)

    def prediction(self, **changes: Any) -> Prediction:
        """The intervals, after any `changes` to the model's `IntervalRule`."""
        model, position = self.model, self.rows.position
        rule = replace(model.rule, **changes)
        if self.rows_are_new:
            widths = model.under(rule).widths
            reach = widths.reach(position) if widths else None
        else:
            reach = self._cross_checked_reach(rule)
        return conclude(model.target, position.estimate, reach, model.novelty(position) if model.novelty else None)

    def evaluation(self, **changes: Any) -> Evaluation:
        rule, scale = replace(self.model.rule, **changes), self.model.scale
        result = self.score(self.prediction(**changes), rule.level)
        is_constant = rule.method == "global" or (
            rule.method == "adaptive" and isinstance(scale, ErrorScale) and scale.is_constant
        )
        # Leaving rows out moves even a constant width a little, and against their errors.
        return (
            replace(result, pearson=np.nan, spearman=np.nan) if is_constant and self.model.target.is_plain else result
        )

    def score(self, result: Prediction, level: float) -> Evaluation:
        rows, count = self.rows, self.model.held_out.n_groups or np.inf
        return Evaluation.of(
            rows.observed, result, level=level, groups=rows.groups, scores=rows.position.scores, n_calibration=count
        )

    def suspects(self) -> list[str]:
        """The ids of rows whose measurement looks wrong. A fit's include those that only its regression saw."""
        found = self.rows.plots.ids[suspect_rows(self.rows, self.model.target)].tolist()
        of_fit = () if self.rows_are_new or self.model.adaptation else self.model.record.suspects
        return list(dict.fromkeys([*of_fit, *(() if self.rows.source == "sites" else found)]))

    def by_site(self) -> dict[str, Evaluation]:
        """Each left-out site's scores. Empty unless these are the rows of a fit that was told their sites."""
        if self.rows_are_new or not self.model.sites:
            return {}
        result, sites = self.prediction(), enumerate(self.model.sites.names)
        members = {name: self.rows.groups == code for code, name in sites}
        return {
            name: Evaluation.of(self.rows.observed[rows], result.take(rows), level=self.model.level)
            for name, rows in members.items()
        }

    def sweep(
        self, components: Iterable[int] | None = None, bins: Iterable[int] = _SWEPT_BINS
    ) -> dict[tuple[int, int], Evaluation]:
        counts = range(1, min(self.model.n_components, 10) + 1) if components is None else components
        counts, bins, most = tuple(counts), tuple(bins), self.model.n_components
        self.model.require_rows("Binned intervals")
        require(max(counts, default=0) <= most, f"The model has only {most} components. Sweep over fewer.")
        return {
            (count, k): self.evaluation(method="binned", n_components=count, n_bins=k) for count in counts for k in bins
        }

    def _cross_checked_reach(self, rule: IntervalRule) -> np.ndarray:
        model = self.model
        calibration = model.sites.rows if model.sites else model.held_out
        labels = np.unique(calibration.groups)
        if (labels.size < 3 and not model.sites) or (calibration.is_adapted and rule.method != "binned"):
            return self.rows.reach(model.under(rule).widths, rule)
        # A small table can spare only a few groups at a time.
        count = min(_CHECK_FOLDS if labels.size < 100 else 5, labels.size)
        reach = np.empty((2, self.rows.observed.size))
        for fold in range(count):
            left_out = labels[fold::count]
            widths = self._widths_from(calibration[~np.isin(calibration.groups, left_out)], rule)
            members = np.isin(self.rows.groups, left_out)
            reach[:, members] = self.rows[members].reach(widths, rule)
        return reach

    def _widths_from(self, others: HeldOut, rule: IntervalRule) -> Widths | None:
        if self.model.sites:
            return self.model.widths_for(rule, self.model.held_out, others)
        # If the rest are too few for the level, the highest that they support is the nearest honest test.
        supported = (others.n_groups - rule.asymmetric) / (others.n_groups + 1)
        return self.model.widths_for(replace(rule, level=min(rule.level, supported)), others, None)


def evaluate(model: Any, X: ArrayLike, y: ArrayLike, **options: Any) -> Evaluation:
    """Score a model, or a fitted estimator, on rows that it has not seen.

    `options` are ``groups`` and those of `Model.predict_interval`.
    """
    return Trial.on_new_rows(model, X, y, **options).evaluation()


def sweep_bins(
    model: Any,
    X: ArrayLike,
    y: ArrayLike,
    *,
    components: Iterable[int] | None = None,
    bins: Iterable[int] = _SWEPT_BINS,
    **options: Any,
) -> dict[tuple[int, int], Evaluation]:
    """The H × k sweep of Duma et al.: binned intervals on the first H latent variables, with k bins each.

    The regression and its calibration rows stay the model's own. By default H and k run from 1 to 10. Returns
    an `Evaluation` on (`X`, `y`) for each (H, k).
    """
    return Trial.on_new_rows(model, X, y, **options).sweep(components, bins)

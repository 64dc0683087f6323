"""A model facing measured rows, under its own interval rule or another."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import require
from lvraster.evaluation.metrics import Evaluation
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.suspects import suspect_rows
from lvraster.model.given_rows import Measurements
from lvraster.model.model import Model, as_model
from lvraster.model.prediction import Prediction

_SWEPT_BINS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)


@dataclass(frozen=True, eq=False)
class Trial:
    model: Model
    rows: HeldOut
    rows_are_new: bool

    @classmethod
    def on_new_rows(
        cls, model: Any, X: ArrayLike | Measurements, y: ArrayLike | None = None, **options: Any
    ) -> "Trial":
        fitted = as_model(model)
        return cls(fitted, fitted.observe(X, y, **options).rows, True)

    @classmethod
    def on_calibration_rows(cls, model: Any) -> "Trial":
        """Each row once, with an interval calibrated without its group, cluster or site."""
        model = as_model(model)
        model.calibration.require_rows("Held-out scores")
        return cls(model, model.calibration.evidence.scored, False)

    def prediction(self, **changes: Any) -> Prediction:
        """The intervals, after any `changes` to the model's `IntervalRule`."""
        calibration, position = self.model.calibration, self.rows.position
        rule = replace(calibration.rule, **changes)
        if self.rows_are_new:
            return calibration.under(rule).conclude(position)
        reach = np.empty((2, len(self.rows)))
        for members, others, their_rule in calibration.evidence.cross_checks(rule):
            reach[:, members] = calibration.under(their_rule, others).held_out_reach(self.rows[members])
        return calibration.under(rule).with_reach(position, reach)

    def chances(self, limits: Mapping[str, float]) -> np.ndarray:
        """(limits, rows) chances of exceeding each. A calibration row has no part in its own."""
        own, estimate = self.model.calibration, self.rows.position.estimate
        if self.rows_are_new and (reach := own.reach(self.rows.position)) is not None:
            return np.array([*own.chances.above(limits, own.target, estimate, reach).values()])
        found = np.empty((len(limits), len(self.rows)))
        for members, others, rule in own.evidence.cross_checks(own.rule):
            theirs = own.under(rule, others)
            reach = theirs.held_out_reach(self.rows[members])
            found[:, members] = [*theirs.chances.above(limits, own.target, estimate[members], reach).values()]
        return found

    def evaluation(self, **changes: Any) -> Evaluation:
        rule, gauge = replace(self.model.calibration.rule, **changes), self.model.calibration.gauge
        layers, target = self.prediction(**changes), self.model.target
        result = self.score(layers, rule.level)
        is_cut = np.any(layers.lower == target.lower_bound) or np.any(layers.upper == target.upper_bound)
        is_constant = rule.method == "global" or (rule.method == "adaptive" and gauge.is_constant)
        # Leaving rows out moves even a constant width a little, and against their errors.
        return (
            replace(result, pearson=np.nan, spearman=np.nan)
            if is_constant and not (is_cut or target.transform)
            else result
        )

    def score(self, result: Prediction, level: float) -> Evaluation:
        rows, count = self.rows, self.model.calibration.evidence.rows.n_groups or np.inf
        return Evaluation.of(
            rows.observed, result, level=level, groups=rows.groups, scores=rows.position.scores, n_calibration=count
        )

    def suspects(self) -> list[str]:
        """The ids of rows whose measurement looks wrong. A fit's include those that only its regression saw."""
        evidence, are_own = self.model.calibration.evidence, not self.rows_are_new
        is_suspect = suspect_rows(self.rows, self.model.target, adapted=are_own and evidence.is_adapted)
        # The bias of a whole site or cluster is no slip of one row.
        found = [] if are_own and (evidence.sites or evidence.n_clusters) else self.rows.plots.ids[is_suspect].tolist()
        of_fit = self.model.record.suspects if are_own and not self.model.adaptation else ()
        return list(dict.fromkeys([*of_fit, *found]))

    def by_site(self) -> dict[str, Evaluation]:
        """Each left-out site's scores. Empty unless these are the rows of a fit that was told their sites."""
        names = self.model.calibration.evidence.sites
        if self.rows_are_new or not names:
            return {}
        result, sites = self.prediction(), enumerate(names)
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
        self.model.calibration.require_rows("Binned intervals")
        require(max(counts, default=0) <= most, f"The model has only {most} components. Sweep over fewer.")
        return {
            (count, k): self.evaluation(method="binned", n_components=count, n_bins=k) for count in counts for k in bins
        }


def evaluate(model: Any, X: ArrayLike | Measurements, y: ArrayLike | None = None, **options: Any) -> Evaluation:
    """Score a model, or a fitted estimator, on rows that it has not seen.

    `X` may be `Measurements`, whole. `options` are ``groups`` and those of `Model.predict_interval`.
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

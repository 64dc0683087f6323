"""From a position in the latent space to an estimate, its interval and its novelty."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lvraster.errors import require, warn
from lvraster.intervals.binned import fit_bins
from lvraster.intervals.conformal import require_enough
from lvraster.intervals.evidence import Evidence, Published
from lvraster.intervals.gauge import Gauge
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.skill import Skill
from lvraster.intervals.target import Target
from lvraster.intervals.widths import Factors, IntervalRule, Widths
from lvraster.latent.regression import Position
from lvraster.model.prediction import Prediction, conclude


@dataclass(frozen=True, eq=False)
class Calibration:
    """The `widths` follow from the `evidence` under the `rule`. Only a published model may have none.

    `explained` is each latent variable's share of the variance, by which binned intervals weigh it.
    """

    target: Target
    gauge: Gauge
    explained: np.ndarray
    evidence: Evidence
    rule: IntervalRule
    widths: Widths | None

    @classmethod
    def of(
        cls, target: Target, gauge: Gauge, explained: np.ndarray, evidence: Evidence, rule: IntervalRule
    ) -> "Calibration":
        return cls(target, gauge, explained, evidence, rule, None).under(rule)

    def under(self, rule: IntervalRule, evidence: Evidence | None = None) -> "Calibration":
        """The same gauge with new widths, from another rule or other evidence."""
        changed = replace(self, rule=rule, evidence=evidence or self.evidence)
        return replace(changed, widths=changed._fit_widths())

    def without_rows(self) -> "Calibration":
        """All that a map needs, which is lighter to send to workers."""
        return replace(self, evidence=Published(HeldOut.none()))

    def conclude(self, position: Position) -> Prediction:
        is_scaled = self.rule.method == "adaptive"
        scale = self.gauge.scale(position) if is_scaled else np.ones(position.estimate.size)
        return self.with_reach(position, self.widths.reach(position, scale) if self.widths else None)

    def with_reach(self, position: Position, reach: np.ndarray | None) -> Prediction:
        """The layers for intervals that extend this far below and above each estimate."""
        novelty = self.gauge.novelty
        return conclude(self.target, position.estimate, reach, novelty(position) if novelty else None)

    def held_out_reach(self, rows: HeldOut) -> np.ndarray:
        """The reach of calibration rows' intervals, by their own scale: the gauge was fitted on them."""
        assert self.widths, "only a model with no rows of its own has no widths"
        return self.widths.reach(rows.position, self._scale_of(rows))

    @property
    def promise(self) -> str:
        if self.rule.method == "binned":
            aim = f"aim at {self.rule.percent} coverage and often fall short"
            return f"No guarantee: averaged bin quantiles (Duma et al.) {aim}."
        return self.evidence.promise(self.rule)

    @cached_property
    def skill(self) -> Skill:
        return self.evidence.skill(self.target)

    def warn_if_unskilled(self) -> None:
        if not self.skill.is_real:
            name, rows = self.target.name, "left-out sites" if self.evidence.sites else "held-out rows"
            warn(
                f"The model of {name} has no skill: on {rows} R² is {self.skill.r2:.2f} and the RMSE "
                f"{self.skill.rmse:.3g}, not clearly better than predicting the mean. Do not read its map as {name}."
            )

    def require_intervals(self) -> None:
        require(self.widths, "This published model has no intervals. Use `lvraster adapt` first.")

    def require_rows(self, purpose: str) -> None:
        require(
            len(self.evidence.rows),
            f"{purpose} need calibration rows, and this published model has none. Use `lvraster calibrate` first.",
        )

    def residuals(self, rows: HeldOut) -> np.ndarray:
        return self.target.residuals(rows.observed, rows.position.estimate)

    def _scale_of(self, rows: HeldOut) -> np.ndarray:
        return rows.scale if self.rule.method == "adaptive" else np.ones(len(rows))

    def _fit_widths(self) -> Widths | None:
        rule, evidence = self.rule, self.evidence
        if rule.method == "binned":
            require_enough(evidence.rows.groups, rule.level, rule.asymmetric)
            rows, weights = evidence.binned, self.explained[: rule.n_components]
            residuals = self.residuals(rows)
            return fit_bins(rows.position.scores, residuals, weights, rule.n_bins, rule.level, rule.asymmetric)
        factors = evidence.factors(rule, lambda rows: self.residuals(rows) / self._scale_of(rows))
        return None if factors is None else Factors(*factors.tolist())

"""From a position in the latent space to an estimate, its interval and its novelty."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lvraster.errors import require, warn
from lvraster.intervals.binned import fit_bins
from lvraster.intervals.chances import Chances
from lvraster.intervals.conformal import group_weights, require_enough
from lvraster.intervals.evidence import Evidence, Published, SetAside
from lvraster.intervals.gauge import Gauge
from lvraster.intervals.held_out import HeldOut, Skill
from lvraster.intervals.target import Target
from lvraster.intervals.widths import Factors, IntervalRule, Widths
from lvraster.latent.regression import Position
from lvraster.model.prediction import Prediction, conclude

# A typical interval this wide, as a share of the training range, says no more than that range does.
_USELESS_WIDTH = 0.9
# A bound cuts short the error of a plot that lies on it, by about this many reaches.
_CUT_SHORT = 0.3


@dataclass(frozen=True, eq=False)
class Folds:
    """`why` says which folds a fit used, and why.

    Where the plots have positions, `plots` holds each one's x, y and fold, and `outline` each corner of the map's rings
    as x, y and ring.
    """

    why: str
    plots: np.ndarray | None = None
    outline: np.ndarray | None = None

    def __post_init__(self) -> None:
        require(all(a is None or a.shape[1:] == (3,) for a in (self.plots, self.outline)), "the folds are malformed")


@dataclass(frozen=True, eq=False)
class Calibration:
    """The `widths` follow from the `evidence` under the `rule`, by `under`. Only a published model may have none.

    `explained` is each latent variable's share of the variance, by which binned intervals weigh it. There are `folds`
    for as long as the evidence rests on the fit's.
    """

    target: Target
    gauge: Gauge
    explained: np.ndarray
    evidence: Evidence
    rule: IntervalRule
    folds: Folds | None = None
    widths: Widths | None = None

    def under(self, rule: IntervalRule, evidence: Evidence | None = None) -> "Calibration":
        """The same gauge with new widths, from another rule or other evidence. The paper's bins infer no bounds."""
        target = self.target.without_natural_bounds() if rule.method == "binned" else self.target
        changed = replace(self, target=target, rule=rule, evidence=evidence or self.evidence)
        return replace(changed, widths=changed._fit_widths())

    def on_new_rows(self, new: SetAside, rule: IntervalRule) -> "Calibration":
        target = self.target if rule.method == "adaptive" else self.target.without_natural_bounds()
        target, evidence = target.admitting(new.rows.observed), self.evidence.replaced_by(new)
        target.checked(new.rows.observed)
        folds = self.folds if evidence.n_clusters else None
        return replace(self, target=target, folds=folds).under(rule, evidence)

    def without_rows(self) -> "Calibration":
        """All that a map needs, which is lighter to send to workers."""
        return replace(self, evidence=Published(HeldOut.none()), folds=None)

    def reach(self, position: Position) -> np.ndarray | None:
        """How far each interval extends below and above its estimate, on the modelled scale."""
        is_scaled = self.rule.method == "adaptive"
        scale = self.gauge.scale(position) if is_scaled else np.ones(position.estimate.size)
        return self.widths.reach(position, scale) if self.widths else None

    def conclude(self, position: Position) -> Prediction:
        return self.with_reach(position, self.reach(position))

    @cached_property
    def chances(self) -> Chances:
        self.require_intervals()
        rows = self.evidence.binned
        residuals, reach = self.residuals(rows), self.held_out_reach(rows)
        errors = residuals / np.maximum(np.where(residuals > 0, reach[1], reach[0]), 1e-9 * np.abs(residuals) + 1e-300)
        errors += _CUT_SHORT * self.target.at_bound(rows.observed)
        centres, weights = self.target.clip(rows.position.estimate), group_weights(rows.groups)
        return Chances.of(centres, errors, weights, self.evidence.known_errors, self.rule)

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
        why = f" {self.folds.why}" if self.folds else ""
        if self.rule.method == "binned":
            aim = f"aim at {self.rule.percent} coverage and often fall short"
            return f"No guarantee: averaged bin quantiles (Duma et al.) {aim}.{why}"
        return self.evidence.promise(self.rule) + why

    @cached_property
    def skill(self) -> Skill:
        return self.evidence.skill(self.target)

    def warn_if_unskilled(self) -> None:
        if not self.skill.is_real:
            name, evidence = self.target.name, self.evidence
            rows = (
                "left-out sites" if evidence.sites else "left-out clusters" if evidence.n_clusters else "held-out rows"
            )
            warn(
                f"The model of {name} has no skill: on {rows} R² is {self.skill.r2:.2f} and the RMSE "
                f"{self.skill.rmse:.3g}, not clearly better than predicting the mean. Do not read its map as {name}."
            )

    @cached_property
    def typical_width(self) -> float:
        """The median width of the scored rows' intervals."""
        rows = self.evidence.scored
        return 2 * float(np.median(self.with_reach(rows.position, self.held_out_reach(rows)).half_width))

    def is_too_wide(self, width: float) -> bool:
        return bool(width >= _USELESS_WIDTH * np.ptp(self.target.training_range))

    def warn_if_too_wide(self) -> None:
        """Warn of a new calibration that tells no more than the range does. One with no skill has its own warning."""
        if self.skill.is_real and self.is_too_wide(self.typical_width):
            low, high = self.target.training_range
            remedy = "`lvraster adapt` on a few plots at the site to be mapped" if self.evidence.sites else "More plots"
            warn(
                f"The {self.rule.percent} intervals are typically {self.typical_width:.3g} wide, and so say no more "
                f"than that {self.target.name} runs from {low:.3g} to {high:.3g}. {remedy} may narrow them."
            )

    def require_intervals(self) -> None:
        require(
            self.widths, "This published model has no intervals. Use `lvraster adapt` on three or more plots first."
        )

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

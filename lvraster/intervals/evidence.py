"""What intervals rest on. Each way to calibrate is a class that knows its rows, its factors and its promise.

Those that leave out whole sites or clusters build on these, in left_out.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from lvraster.errors import require
from lvraster.intervals.conformal import conformal_quantile, require_enough, student_quantile
from lvraster.intervals.held_out import HeldOut, Skill
from lvraster.intervals.target import Target
from lvraster.intervals.widths import IntervalRule

# Gives each row's residual over its error scale.
Ratios = Callable[[HeldOut], np.ndarray]
# Some of the scored rows, as a mask, and the evidence and rule by which to check them.
Check = tuple[np.ndarray, "Evidence", IntervalRule]

_CHECK_FOLDS = 40
_PLOTS_THAT_TELL_SKILL = 20
_EVEN_SHARES = (np.arange(2000) + 0.5) / 2000
_LIKE = "on average over new samples like the calibration samples; not for each pixel"
_REUSED = "No guarantee: calibrated on rows that the model was fitted on, so coverage may be far below {}."


@dataclass(frozen=True, eq=False)
class Evidence(ABC):
    """Held-out `rows`, whose conformal quantile sets the widths unless a kind says otherwise."""

    rows: HeldOut

    # How a summary calls the rows that are scored.
    scored_on: ClassVar[str] = "the calibration rows"
    is_adapted: ClassVar[bool] = False
    is_set_aside: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """The word for this kind in a map's metadata and in the model file."""

    @abstractmethod
    def promise(self, rule: IntervalRule) -> str:
        """What the intervals guarantee, for a map's reader."""

    @property
    def each_once(self) -> HeldOut:
        """The rows, without the repeats that several sets of folds give."""
        return self.rows

    @property
    def scored(self) -> HeldOut:
        """The rows by which a model judges itself, each once."""
        return self.each_once

    @property
    def binned(self) -> HeldOut:
        """The rows whose residuals fill bins, bootstraps and chances."""
        return self.rows

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the sites that the groups of the scored rows stand for, if they do."""
        return ()

    @property
    def n_clusters(self) -> int:
        """How many spatial clusters of plots were left out in turn."""
        return 0

    def replaced_by(self, new: "SetAside") -> "Evidence":
        """The evidence after a calibration on new rows."""
        return new

    def factors(self, rule: IntervalRule, ratios: Ratios) -> np.ndarray | None:
        """What the error scale is multiplied by, below and above. None if there can be no interval."""
        require_enough(self.rows.groups, rule.level, rule.asymmetric)
        return rule.sides(conformal_quantile, ratios(self.rows), self.rows.groups)

    @property
    def known_errors(self) -> np.ndarray | None:
        """A sample of the errors' shape, where the rows are too few to show it."""
        return None

    def skill(self, target: Target) -> Skill:
        rows = self.scored
        return Skill.of(rows.observed, target.backward(target.clip(rows.position.estimate)), rows.groups)

    def cross_checks(self, rule: IntervalRule) -> Iterator[Check]:
        """Share out the scored rows, so that each is checked by intervals that its own group had no part in."""
        if self.rows.n_groups < 3:
            yield np.ones(len(self.scored), bool), self, rule
            return
        for left_out in check_folds(self.rows.groups):
            others = self.rows[~np.isin(self.rows.groups, left_out)]
            # If the rest are too few for the level, the highest that they support is the nearest honest test.
            level = min(rule.level, (others.n_groups - rule.asymmetric) / (others.n_groups + 1))
            yield np.isin(self.scored.groups, left_out), SetAside(others), replace(rule, level=level)


def check_folds(groups: np.ndarray) -> list[np.ndarray]:
    """The labels to leave out in turn. A small table can spare only a few groups at a time."""
    labels = np.unique(groups)
    count = min(_CHECK_FOLDS if labels.size < 100 else 5, labels.size)
    return [labels[fold::count] for fold in range(count)]


@dataclass(frozen=True, eq=False)
class CrossValidated(Evidence):
    """The `n_rows` training rows out of fold, once for each set of random folds."""

    n_rows: int

    scored_on = "cross-validated rows"

    def __post_init__(self) -> None:
        require(0 < self.n_rows <= len(self.rows), "some cross-validated rows are missing")

    @property
    def name(self) -> str:
        return "cv"

    @property
    def each_once(self) -> HeldOut:
        return self.rows[np.arange(self.n_rows)]

    def promise(self, rule: IntervalRule) -> str:
        return f"Cross-validated, with no formal guarantee: coverage of about {rule.percent}, {_LIKE}."


@dataclass(frozen=True, eq=False)
class SetAside(Evidence):
    """Rows that took no part in the fit, unless some were `reused` after all."""

    reused: bool = False

    is_set_aside = True

    @property
    def name(self) -> str:
        return "reused" if self.reused else "split"

    def promise(self, rule: IntervalRule) -> str:
        if self.reused:
            return _REUSED.format(rule.percent)
        return f"Guaranteed: coverage of at least {rule.percent}, {_LIKE}."


@dataclass(frozen=True, eq=False)
class LocalPlots(Evidence):
    """An adapted model's plots, each under a line that was fitted without it.

    They are too few for a quantile, so the widths are Student's, with the line's `freedom`.
    """

    freedom: float
    usual_scale: float
    had_skill: bool
    reused: bool

    is_adapted = True

    @property
    def name(self) -> str:
        return "adapted_reused" if self.reused else "adapted"

    def promise(self, rule: IntervalRule) -> str:
        if self.reused:
            return _REUSED.format(rule.percent)
        return (
            f"Adapted on {self.rows.n_groups} local plots, with no formal guarantee: coverage of about {rule.percent} "
            "at their site, on average over draws of such plots, if they were placed at random; not for each pixel."
        )

    def factors(self, rule: IntervalRule, ratios: Ratios) -> np.ndarray:
        factor = float(student_quantile((1 + rule.level) / 2, self.freedom))
        return np.full(2, factor * self.usual_scale if rule.method == "global" else factor)

    @property
    def known_errors(self) -> np.ndarray:
        return student_quantile(_EVEN_SHARES, self.freedom)

    def skill(self, target: Target) -> Skill:
        """A handful of plots cannot show that a model has lost its skill, unless errors are twice their deviation."""
        skill, is_untested = super().skill(target), self.had_skill and self.rows.n_groups < _PLOTS_THAT_TELL_SKILL
        return replace(skill, is_real=True) if is_untested and not skill.r2 < -3 else skill

    def cross_checks(self, rule: IntervalRule) -> Iterator[Check]:
        if rule.method == "binned":
            yield from super().cross_checks(rule)
        else:
            yield np.ones(len(self.rows), bool), self, rule


@dataclass(frozen=True, eq=False)
class Published(Evidence):
    """No rows at all, and only the authors' word for the error, if they give one."""

    rmse: float | None = None
    r2: float | None = None

    @property
    def name(self) -> str:
        return "published"

    def promise(self, rule: IntervalRule) -> str:
        interval = "Its file gives no error, so it has no intervals"
        if self.rmse:
            interval = f"Its {rule.percent} intervals take the authors' RMSE, {self.rmse:.3g}, to hold everywhere"
        return f"No promise: nobody has tested this published model here. {interval}. Use `lvraster adapt` on plots."

    def factors(self, rule: IntervalRule, ratios: Ratios) -> np.ndarray | None:
        return np.full(2, NormalDist().inv_cdf((1 + rule.level) / 2) * self.rmse) if self.rmse else None

    @property
    def known_errors(self) -> np.ndarray:
        return np.array([NormalDist().inv_cdf(share) for share in _EVEN_SHARES])

    def skill(self, target: Target) -> Skill:
        r2 = np.nan if self.r2 is None else self.r2
        return Skill(self.rmse or np.nan, r2, not r2 < 0.1)

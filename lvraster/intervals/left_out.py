"""Calibrating for ground that the model has not seen, from whole sites or clusters of plots that were left out in turn.

No theorem covers a handful of them. docs/benchmarks.md measures how this does.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lvraster.errors import require
from lvraster.intervals.conformal import group_weights, student_quantile
from lvraster.intervals.evidence import Check, Evidence, Ratios, SetAside, check_folds
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.widths import IntervalRule

# The next site or cluster may be noisier than any so far, the more likely the fewer those are.
_SITE_MARGIN, _CLUSTER_MARGIN = 0.75, 1.0
# New plots stand for the map if they lie at least this share as far from the training plots as left-out clusters did.
_FAR_ENOUGH = 0.25
_SHARES = (np.arange(100) + 0.5) / 100


@dataclass(frozen=True, eq=False)
class _LeftOut(Evidence):
    """A harder test on top of the evidence `within`, whose `rows` it shares and whose widths it never narrows.

    `left_out` is every training row, predicted without its whole group.
    """

    within: Evidence
    left_out: HeldOut

    @abstractmethod
    def _own_factors(self, rule: IntervalRule, ratios: np.ndarray) -> np.ndarray: ...

    @property
    def each_once(self) -> HeldOut:
        return self.within.each_once

    @property
    def scored(self) -> HeldOut:
        return self.left_out

    @property
    def binned(self) -> HeldOut:
        return self.rows if self.within.is_set_aside else self.left_out

    @property
    def n_clusters(self) -> int:
        return self.within.n_clusters

    def factors(self, rule: IntervalRule, ratios: Ratios) -> np.ndarray:
        ordinary = self.within.factors(rule, ratios)
        assert ordinary is not None, "only a published model has no factors"
        return np.maximum(ordinary, self._own_factors(rule, ratios(self.left_out)))

    def cross_checks(self, rule: IntervalRule) -> Iterator[Check]:
        for labels in check_folds(self.left_out.groups):
            members = np.isin(self.left_out.groups, labels)
            yield members, replace(self, left_out=self.left_out[~members]), rule


@dataclass(frozen=True, eq=False)
class LeftOutSites(_LeftOut):
    """A left-out row's group is its site's place among the `names`."""

    names: tuple[str, ...]

    scored_on = "each site, left out in turn"

    @classmethod
    def over(cls, within: Evidence, left_out: HeldOut, names: tuple[str, ...]) -> "LeftOutSites":
        require(np.unique(left_out.groups).tolist() == list(range(len(names))), "the sites lack names or rows")
        return cls(within.rows, within, left_out, names)

    @property
    def name(self) -> str:
        return "sites"

    @property
    def sites(self) -> tuple[str, ...]:
        return self.names

    def promise(self, rule: IntervalRule) -> str:
        return (
            f"Calibrated by leaving out each of {len(self.names)} sites in turn, with no formal guarantee: coverage of "
            f"about {rule.percent}, on average over new sites that differ as these do; not for each site or pixel."
        )

    def _own_factors(self, rule: IntervalRule, ratios: np.ndarray) -> np.ndarray:
        """Enough for the left-out sites as they were, and for a new site's bias."""
        sites = self.left_out.groups
        parts = [ratios[sites == site] for site in np.unique(sites)]
        seen = rule.sides(_pooled_quantile, ratios, sites) * (1 + _SITE_MARGIN / len(parts))
        # A few biases say little of their spread, so the next one follows Student's distribution.
        biases = np.sqrt(np.mean([part.mean() ** 2 for part in parts])) * student_quantile(_SHARES, len(parts) + 1)
        within = np.concatenate([np.quantile(part - part.mean(), _SHARES) for part in parts])
        possible = np.add.outer(within, biases).ravel()
        return np.maximum(seen, rule.sides(_pooled_quantile, possible, np.zeros(possible.size)))


@dataclass(frozen=True, eq=False)
class LeftOutClusters(_LeftOut):
    """A left-out row's group is its cluster of plots."""

    scored_on = "each cluster of plots, left out in turn"

    @classmethod
    def over(cls, within: Evidence, left_out: HeldOut) -> "LeftOutClusters":
        require(left_out.n_groups > 1 and left_out.plots.coordinates is not None, "the clusters lack rows or places")
        return cls(within.rows, within, left_out)

    @property
    def name(self) -> str:
        return self.within.name if self.within.is_set_aside else "spatial"

    @property
    def n_clusters(self) -> int:
        return self.left_out.n_groups

    def promise(self, rule: IntervalRule) -> str:
        if self.within.is_set_aside:
            return f"{self.within.promise(rule)} Widened where needed for the whole map, which has no such guarantee."
        return (
            f"Cross-validated in space, with no formal guarantee: coverage of about {rule.percent}, on average over "
            "the map; not for each pixel."
        )

    def replaced_by(self, new: SetAside) -> Evidence:
        """Plots from the same clusters say no more of the map than random folds did, so the clusters then stay."""
        from scipy.spatial import KDTree

        old, plots, clusters = self.left_out.plots, new.rows.plots, self.left_out.groups
        if old.coordinates is None or plots.coordinates is None or plots.crs != old.crs:
            return new
        folds = (np.isin(clusters, labels) for labels in check_folds(clusters))
        apart = np.concatenate([KDTree(old.coordinates[~fold]).query(old.coordinates[fold])[0] for fold in folds])
        is_far = np.median(KDTree(old.coordinates).query(plots.coordinates)[0]) >= _FAR_ENOUGH * np.median(apart)
        return new if is_far else self.over(new, self.left_out)

    def _own_factors(self, rule: IntervalRule, ratios: np.ndarray) -> np.ndarray:
        """Rows weigh the same, and not clusters: one stray plot may form a cluster of its own."""
        return rule.sides(_pooled_quantile, ratios, np.zeros(ratios.size)) * (1 + _CLUSTER_MARGIN / self.n_clusters)


def _pooled_quantile(values: np.ndarray, groups: np.ndarray, level: float) -> float:
    """The quantile of the values, with each group weighing the same.

    >>> _pooled_quantile(np.array([1.0, 2, 3, 4, 8]), np.array([0, 0, 0, 0, 1]), 0.5)
    4.0
    """
    return float(np.quantile(values, level, weights=group_weights(groups), method="inverted_cdf"))

"""A fit's intervals and novelty limits, from rows that it left out: at random, by cluster, by site, or for good."""

from dataclasses import replace

import numpy as np

from lvraster.fitting.folds import FOLDS, draw_folds
from lvraster.fitting.out_of_fold import OutOfFold
from lvraster.fitting.training_rows import TrainingRows
from lvraster.intervals.evidence import CrossValidated, Evidence, SetAside
from lvraster.intervals.gauge import Gauge
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.left_out import LeftOutClusters, LeftOutSites
from lvraster.intervals.novelty import fit_limits
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.scale_fitting import fit_scale
from lvraster.intervals.suspects import warn_of_suspects
from lvraster.intervals.target import Target
from lvraster.latent.projection import locate
from lvraster.latent.regression import Regression


def calibrate_fit(
    refits: OutOfFold,
    regression: Regression,
    aside: TrainingRows,
    target: Target,
    is_adaptive: bool,
    rng: np.random.Generator,
) -> tuple[Gauge, Evidence, tuple[str, ...]]:
    """The gauge, the evidence for the widths, and the ids of suspect rows. `aside` are the rows of a split, if any."""
    rows, at_random, by_cluster = refits.rows, refits.by_group(), None
    if rows.clusters is None:
        gauge, at_random = _fit_gauge(at_random, at_random.groups, target, is_adaptive, rng)
    else:
        # The map lies as far off as left-out clusters do, so the gauge learns from those.
        by_cluster = refits.by_cluster()
        gauge, by_cluster = _fit_gauge(by_cluster, rows.groups, target, is_adaptive, rng)
        at_random = replace(at_random, scale=gauge.scale(at_random.position))
    evidence: Evidence = CrossValidated(at_random, len(rows))
    suspects = warn_of_suspects(evidence.each_once, target)
    if len(aside):
        position = locate(regression, aside.x)
        evidence = SetAside(HeldOut(aside.observed, position, gauge.scale(position), aside.groups, aside.plots))
        suspects += warn_of_suspects(evidence.rows, target)
    if by_cluster:
        evidence = LeftOutClusters.over(evidence, by_cluster)
    if rows.sites is not None:
        by_site = refits.by_site()
        evidence = LeftOutSites.over(evidence, replace(by_site, scale=gauge.scale(by_site.position)), rows.site_names)
    return gauge, evidence, suspects


def _fit_gauge(
    rows: HeldOut, plots: np.ndarray, target: Target, is_adaptive: bool, rng: np.random.Generator
) -> tuple[Gauge, HeldOut]:
    """The gauge, and the rows with the scale that each gets without its group. Each of the `plots` weighs the same."""
    limits = fit_limits(rows.position, plots)
    if not is_adaptive:
        return Gauge(ErrorScale.constant(), limits), rows
    residuals = target.residuals(rows.observed, rows.position.estimate)
    scale, cross_fitted = fit_scale(rows.position, residuals, plots, draw_folds(rows.groups, FOLDS, rng), limits)
    return Gauge(scale, limits), replace(rows, scale=cross_fitted)

"""Taking a model to a new site with a few local plots."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lvraster.errors import require, warn
from lvraster.intervals.adaptation import Adaptation, Original
from lvraster.intervals.calibration import HeldOut, IntervalRule
from lvraster.intervals.conformal import group_weights
from lvraster.intervals.line import Line, fit_line
from lvraster.intervals.plots import Plots
from lvraster.intervals.scale import ScaledWidths
from lvraster.intervals.suspects import warn_of_suspects
from lvraster.latent.kernels import exponents_between
from lvraster.latent.projection import locate
from lvraster.latent.regression import Position
from lvraster.model.rows import group_codes, twin_labels
from lvraster.spectra.reflectance_scale import brightness

if TYPE_CHECKING:
    from lvraster.model.model import Model

FEWEST_PLOTS = 3
_MOST_ANCHORS = 32
_MOST_FOLDS = 40
# A few plots miss most of a site's variety, so its limits lie this many times beyond theirs, in squared distance.
_BEYOND_PLOTS = 4


def adapt(model: "Model", spectra: np.ndarray, observed: np.ndarray, groups: np.ndarray, plots: Plots) -> "Model":
    """`spectra` are preprocessed. Plots of an earlier adaptation are pooled with these, and the line is fitted anew."""
    model.target.check(observed)
    if model.adaptation:
        spectra, observed, groups, plots = _pooled(model, model.adaptation, spectra, observed, groups, plots)
    groups = _without_twins(spectra, groups)
    count = np.unique(groups).size
    require(
        count >= FEWEST_PLOTS,
        f"Found {count} independent plot(s), but adapting needs at least {FEWEST_PLOTS}. Measure 5 to 10.",
    )
    original, regression = _original(model), replace(model.regression, correction=None)
    before, measured = locate(regression, spectra), model.target.forward(observed)
    spread, shares = original.spread(before), group_weights(groups)

    def line_of(rows: np.ndarray) -> Line:
        return fit_line(before.estimate[rows], measured[rows], spread[rows], shares[rows], original.typical_error)

    line = line_of(np.ones(groups.size, bool))
    anchors, apart = _anchors((spectra - regression.mean) / regression.scale, groups)
    adaptation = Adaptation(
        original,
        line,
        reach=_BEYOND_PLOTS * max(float(apart.max()), 1e-30),
        known_novelty=_BEYOND_PLOTS * max(float(original.limits(before).max()), 1e-30) if original.limits else 1.0,
        usual_scale=float(np.median(line.deviation(before.estimate, spread))),
        spectra=spectra,
        observed=observed,
        groups=groups,
    )
    values, scale = before.values.copy(), np.empty(groups.size)
    held_out = Position(values)
    held_out.to_local_plots[:] = apart
    for fold in (groups % _MOST_FOLDS == index for index in range(min(count, _MOST_FOLDS))):
        without = line_of(~fold)
        held_out.estimate[fold] = without.correct(before.estimate[fold])
        scale[fold] = without.deviation(before.estimate[fold], spread[fold])
    seen = model.record.warn_of_seen(before)
    rule = IntervalRule("adaptive", model.level, False, model.rule.n_bins, None)
    adapted = replace(
        model,
        regression=replace(regression, correction=line.correction(anchors)),
        target=model.target if model.target.training_min is None else model.target.also_trained_on(observed),
        brightness=model.brightness if model.limits or model.preprocessing else brightness(spectra),
        rule=rule,
        widths=ScaledWidths(adaptation, 0, 0),
        held_out=HeldOut("adapted_reused" if seen else "adapted", observed, held_out, scale, groups, plots),
        sites=None,
        adaptation=adaptation,
    )
    warn_of_suspects(adapted.held_out, model.target)
    return adapted.under(rule)


def _original(model: "Model") -> Original:
    if model.adaptation:
        return model.adaptation.original
    assert not isinstance(model.scale, Adaptation)
    original, rows = Original(model.scale, model.limits, 1.0, None, model.skill.is_real), model.held_out
    if not rows.observed.size:
        return replace(original, typical_error=model.skill.rmse if model.skill.rmse > 0 else None)
    spread = original.spread(rows.position)
    errors = model.target.residuals(rows.observed, rows.position.estimate) / spread * np.median(spread)
    typical = np.sqrt(np.average(errors**2, weights=group_weights(rows.groups)))
    return replace(original, usual_spread=float(np.median(spread)), typical_error=float(typical))


def _pooled(
    model: "Model", earlier: Adaptation, spectra: np.ndarray, observed: np.ndarray, groups: np.ndarray, plots: Plots
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Plots]:
    """An earlier plot that is given again gives way to its new record."""
    old, new = np.split(twin_labels(np.vstack([earlier.spectra, spectra])), [len(earlier.spectra)])
    kept = ~np.isin(earlier.groups, earlier.groups[np.isin(old, new)])
    if count := np.unique(earlier.groups[kept]).size:
        warn(
            f"These plots are pooled with {count} from an earlier adaptation. If they are of another site or season, "
            "adapt the original model instead."
        )
    its_plots = model.held_out.plots if model.held_out.is_adapted else Plots.unknown(kept.size)
    return (
        np.vstack([earlier.spectra[kept], spectra]),
        np.concatenate([earlier.observed[kept], observed]),
        np.concatenate([earlier.groups[kept], groups + earlier.groups.max() + 1]),
        its_plots[kept].followed_by(plots),
    )


def _without_twins(spectra: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Group codes from 0. A row with an earlier row's spectrum joins that row's group."""
    twins = twin_labels(spectra)
    merged = group_codes(groups[np.unique(twins, return_index=True)[1][twins]], groups.size)
    if lost := np.unique(groups).size - 1 - merged.max():
        warn(f"{lost} plots repeat another plot's spectrum. Each such set counts as one.")
    return merged


def _anchors(rows: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few rows that span all, and each row's squared distance to the nearest of them that is of another plot."""
    chosen: list[int] = []
    nearest, apart = np.full((2, len(rows)), np.inf)
    for _ in range(min(len(rows), _MOST_ANCHORS)):
        # The second is of another plot, so that every row has such a neighbour.
        chosen.append(int(np.argmax(nearest * (groups != groups[0]) if len(chosen) == 1 else nearest)))
        distances = np.abs(2 * exponents_between(rows, rows[chosen[-1:]])[:, 0])
        nearest = np.minimum(nearest, distances)
        apart = np.minimum(apart, np.where(groups == groups[chosen[-1]], np.inf, distances))
    return rows[chosen], apart

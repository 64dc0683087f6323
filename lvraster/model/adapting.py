"""Taking a model to a new site with a few local plots."""

from dataclasses import replace

import numpy as np

from lvraster.errors import brief_list, require, warn
from lvraster.intervals.conformal import group_weights
from lvraster.intervals.evidence import LocalPlots
from lvraster.intervals.gauge import Adaptation, Original
from lvraster.intervals.held_out import HeldOut, Plots
from lvraster.intervals.line import FLATTEST, Line, fit_line
from lvraster.intervals.suspects import warn_of_flat_spectra, warn_of_suspects
from lvraster.latent.projection import locate
from lvraster.latent.regression import Position
from lvraster.model.calibration import Calibration
from lvraster.model.input import Input
from lvraster.model.parts import Parts
from lvraster.model.repeats import count_plots_once, given_again
from lvraster.spectra.reflectance_scale import brightness

FEWEST_PLOTS = 3
_MOST_ANCHORS = 32
_MOST_FOLDS = 40
# A few plots miss most of a site's variety, so its limits lie this many times beyond theirs, in squared distance.
_BEYOND_PLOTS = 4
# A plot this many times as strange as the median one is a cloud or a wrong place, and must not make its like known.
_STRAY = 30
_OTHER_UNIT = 3


def adapt(
    model: Parts, spectra: np.ndarray, observed: np.ndarray, groups: np.ndarray, plots: Plots
) -> tuple[Input, Calibration]:
    """`spectra` are preprocessed. Plots of an earlier adaptation are pooled with these, and the line is fitted anew."""
    target = model.target.admitting(observed)
    observed = target.checked(observed)
    warn_of_flat_spectra(spectra, plots.ids)
    if model.adaptation and not model.calibration.evidence.is_adapted:
        warn("The model's calibration and its guarantee do not carry over. Calibrate again after adapting.")
    if model.adaptation:
        spectra, observed, groups, plots = _pooled(model, model.adaptation, spectra, observed, groups, plots)
    groups = count_plots_once(spectra, plots.coordinates, groups, lambda merged: merged.max() + 1 >= FEWEST_PLOTS)
    count = np.unique(groups).size
    require(
        count >= FEWEST_PLOTS,
        f"Found {count} independent plot(s), but adapting needs at least {FEWEST_PLOTS}. Measure 5 to 10.",
    )
    original, regression, gauge = _original(model), model.regression, model.calibration.gauge
    before, measured = locate(regression, spectra), model.target.forward(observed)
    spread, shares = original.spread(gauge, before), group_weights(groups)
    seen = model.record.warn_of_seen(before)
    # A regression fits its own training plots too well for their errors to tell the noise.
    least_noise = (original.typical_error or 0.0) if seen else 0.0

    def line_of(rows: np.ndarray) -> Line:
        line = fit_line(before.estimate[rows], measured[rows], spread[rows], shares[rows], original.typical_error)
        return replace(line, noise=max(line.noise, least_noise))

    line = line_of(np.ones(groups.size, bool))
    _warn_if_unrelated(model, observed, before.estimate, line)
    rows = (spectra - regression.mean) / regression.scale
    novelty = gauge.limits(before) if gauge.limits else None
    known = ~_strays(rows, groups, novelty, plots)
    anchors, apart = _anchors(rows, groups, known)
    # Repeated scans lie close together, and say nothing of how far the site reaches.
    reach = max(_BEYOND_PLOTS * apart[known].max(), rows[known].var(axis=0).sum() / 2, 1e-30)
    adaptation = Adaptation(
        gauge.curves,
        gauge.limits,
        original,
        line,
        anchors,
        reach=float(reach),
        known_novelty=1.0 if novelty is None else _BEYOND_PLOTS * max(float(novelty[known].max()), 1e-30),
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
    local = HeldOut(observed, held_out, scale, groups, plots)
    evidence = LocalPlots(local, line.freedom, adaptation.usual_scale, original.had_skill, reused=seen)
    rule = replace(model.calibration.rule, method="adaptive", asymmetric=False, n_components=None)
    target = target if target.training_min is None else target.also_trained_on(observed)
    calibration = Calibration(target, adaptation, regression.explained, evidence, rule).under(rule)
    warn_of_suspects(local, target, adapted=True)
    calibration.warn_if_unskilled()
    calibration.warn_if_too_wide()
    # A published model's brightness was only a guess.
    is_guessed = not gauge.limits and not model.input.preprocessing
    bright = brightness(spectra) / model.input.gain if is_guessed else model.input.brightness
    return replace(model.input, brightness=bright), calibration


def _original(model: Parts) -> Original:
    if model.adaptation:
        return model.adaptation.original
    calibration, rows, skill = model.calibration, model.calibration.evidence.rows, model.calibration.skill
    original = Original(1.0, None, skill.is_real)
    if not len(rows):
        return replace(original, typical_error=skill.rmse if skill.rmse > 0 else None)
    spread = original.spread(calibration.gauge, rows.position)
    errors, weights = calibration.residuals(rows), group_weights(rows.groups)
    # After `calibrate`, these rows hold the very bias that is about to be removed.
    errors = (errors - np.average(errors, weights=weights)) / spread * np.median(spread)
    typical = np.sqrt(np.average(errors**2, weights=weights))
    return replace(original, usual_spread=float(np.median(spread)), typical_error=float(typical))


def _pooled(
    model: Parts, earlier: Adaptation, spectra: np.ndarray, observed: np.ndarray, groups: np.ndarray, plots: Plots
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Plots]:
    """An earlier plot that is given again gives way to its new record."""
    evidence = model.calibration.evidence
    its_plots = evidence.rows.plots if evidence.is_adapted else Plots.unknown(earlier.observed.size)
    records = set(zip(plots.ids, observed.tolist(), strict=True))
    is_again = np.array([record in records for record in zip(its_plots.ids, earlier.observed.tolist(), strict=True)])
    is_again |= given_again(earlier.spectra, spectra)
    kept = ~np.isin(earlier.groups, earlier.groups[is_again])
    if count := np.unique(earlier.groups[kept]).size:
        warn(
            f"These plots are pooled with {count} from an earlier adaptation. If they are of another site or season, "
            "adapt the original model instead."
        )
    return (
        np.vstack([earlier.spectra[kept], spectra]),
        np.concatenate([earlier.observed[kept], observed]),
        np.concatenate([earlier.groups[kept], groups + earlier.groups.max() + 1]),
        its_plots[kept].followed_by(plots),
    )


def _warn_if_unrelated(model: Parts, observed: np.ndarray, estimate: np.ndarray, line: Line) -> None:
    """The line is meant for a bias, and cannot stretch to another unit or quantity."""
    predicted, target = model.target.backward(estimate), model.target
    smaller, larger = sorted(np.abs(values).mean() for values in (observed, predicted))
    low, high = target.training_range
    is_far_off = larger > _OTHER_UNIT * smaller and not (np.isfinite(low) and low <= np.median(observed) <= high)
    if is_far_off or 1 + line.slope < 1.01 * FLATTEST:
        warn(
            f"The plots average {observed.mean():.3g} where the model predicts {predicted.mean():.3g}"
            f"{'' if is_far_off else ', and do not rise with its predictions'}. Check that --target is {target.label}, "
            "in that unit: adapting corrects a bias, not a unit."
        )


def _strays(rows: np.ndarray, groups: np.ndarray, novelty: np.ndarray | None, plots: Plots) -> np.ndarray:
    strangeness = _anchors(rows, groups, np.ones(groups.size, bool))[1] if novelty is None else novelty
    usual = max(np.median(strangeness), rows.var(axis=0).sum() / _STRAY**2 if novelty is None else 0.1)
    strays = strangeness > _STRAY * usual
    if np.unique(groups[~strays]).size < 2:
        return np.zeros_like(strays)
    if strays.any():
        warn(
            f"The spectrum of {brief_list(plots.ids[strays])} is far stranger than the other plots', as under a cloud "
            "or in a wrong place. Spectra like it stay novel. Check it, and adapt without it if it is wrong."
        )
    return strays


def _anchors(rows: np.ndarray, groups: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few `allowed` rows that span those, and each row's squared distance to the nearest of another plot."""
    chosen = [int(allowed.argmax())]
    nearest, apart = np.full((2, len(rows)), np.inf)
    while True:
        distances = np.square(rows - rows[chosen[-1]]).sum(axis=1)
        nearest = np.minimum(nearest, distances)
        apart = np.minimum(apart, np.where(groups == groups[chosen[-1]], np.inf, distances))
        if len(chosen) == min(allowed.sum(), _MOST_ANCHORS):
            return rows[chosen], apart
        # The second is of another plot, so that every row has such a neighbour.
        candidates = allowed & (groups != groups[chosen[0]]) if len(chosen) == 1 else allowed
        chosen.append(int(np.argmax(np.where(candidates, nearest, -1))))

"""A whole fit: choose bands, select a regression, and calibrate it."""

import hashlib
import math
from dataclasses import replace

import numpy as np

from lvraster.errors import LVRasterError, require, warn
from lvraster.fitting.folds import FOLDS, draw_folds, draw_groups, repeats_for
from lvraster.fitting.selection import Search, search
from lvraster.fitting.settings import Settings
from lvraster.intervals.calibration import HeldOut, calibrate_widths
from lvraster.intervals.conformal import require_enough, rows_needed
from lvraster.intervals.novelty import fit_limits
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.scale_fitting import fit_scale
from lvraster.intervals.target import Target
from lvraster.latent.projection import locate
from lvraster.latent.regression import SUMMARY_ROWS, Position
from lvraster.latent.training import Recipe, fit_regression
from lvraster.model.model import Model
from lvraster.model.record import FitRecord, marks_of
from lvraster.model.rows import group_codes
from lvraster.spectra.bands import Bands
from lvraster.spectra.preprocessing import preprocess_rows
from lvraster.spectra.reflectance_scale import brightness
from lvraster.version import __version__

_FEWEST_TRAINING_GROUPS = 5
_FEWEST_BANDS_FOR_TWINS = 8


def fit_model(
    settings: Settings,
    spectra: np.ndarray,
    observed: np.ndarray,
    groups: np.ndarray,
    bands: Bands,
    name: str,
    unit: str | None,
    columns: tuple[str, ...],
    rng: np.random.Generator,
) -> Model:
    """Fit on (rows, bands) spectra. `groups` are integer codes from 0."""
    groups = _twins_grouped(spectra) if groups.max() + 1 == groups.size else groups
    training = ~_calibration_part(settings, groups, rng)
    bands = _usable_bands(settings, bands, spectra)
    low, high = float(observed[training].min()), float(observed[training].max())
    require(low < high, f"{name} is constant ({low:g} in every row), so nothing can be learnt. Check the column.")
    target = Target(name, unit, settings.transform, *settings.bounds, low, high)
    target.check(observed)
    spectra = spectra if bands.good.all() else spectra[:, bands.good]
    x, y = preprocess_rows(settings.preprocessing, bands, spectra), target.forward(observed)
    x_fit, y_fit, groups_fit = (x, y, groups) if training.all() else (x[training], y[training], groups[training])

    _check_components(settings, len(y_fit) - 1)
    tried = search(settings, x_fit, y_fit, groups_fit, rng)
    choice = tried.choose()
    recipe = choice.recipe
    regression = fit_regression(recipe, x_fit, y_fit, rng)
    _check_components(settings, regression.n_components)
    fitted = locate(regression, x_fit)
    rows = _out_of_fold(tried, recipe, fitted, x_fit, observed[training], y_fit, groups_fit, rng)
    limits = fit_limits(rows.position, rows.groups)
    scale = ErrorScale.constant()
    if settings.rule.method == "adaptive":
        residuals = target.residuals(rows.observed, rows.position.estimate)
        scale, cross_fitted = fit_scale(rows.position, residuals, rows.groups, draw_folds(rows.groups, FOLDS, rng))
        rows = replace(rows, scale=cross_fitted)
    if not training.all():
        position = locate(regression, x[~training])
        rows = HeldOut("split", observed[~training], position, scale(position), groups[~training])

    return Model(
        bands=bands,
        brightness=brightness(spectra[:: len(spectra) // 2000 + 1]),
        preprocessing=settings.preprocessing,
        regression=regression,
        target=target,
        rule=settings.rule,
        widths=calibrate_widths(settings.rule, rows, target, regression.explained, scale),
        limits=limits,
        held_out=rows,
        record=FitRecord(
            method=recipe.method,
            standardize=recipe.standardize,
            kernel_width=None if recipe.kernel == "linear" else recipe.width,
            ridge=recipe.ridge,
            rmse_by_count=choice.rmse_by_count,
            n_groups=np.unique(groups_fit).size,
            columns=columns,
            marks=marks_of(fitted),
            version=__version__,
        ),
    )


def _twins_grouped(spectra: np.ndarray) -> np.ndarray:
    """Rows with the very same spectrum are not independent. With few bands, they may be so by chance."""
    if spectra.shape[1] < _FEWEST_BANDS_FOR_TWINS:
        return np.arange(len(spectra))
    groups = group_codes([hashlib.sha1(row.tobytes()).hexdigest() for row in spectra], len(spectra))
    if repeats := len(spectra) - 1 - groups.max():
        warn(f"{repeats} rows repeat another row's spectrum, as plots in one pixel do. Each such set counts as one.")
    return groups


def _calibration_part(settings: Settings, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows set aside under ``split``; none under ``cv``."""
    rule, size, found = settings.rule, settings.calibration_size, int(groups.max()) + 1
    require_enough(groups, rule.level, rule.asymmetric)
    count = 0
    if settings.calibration == "split":
        count = int(size) if size >= 1 else max(math.ceil(size * found), rows_needed(rule.level, rule.asymmetric))
    require(
        found - count >= _FEWEST_TRAINING_GROUPS,
        f"Found {found} independent sample(s), but need {count + _FEWEST_TRAINING_GROUPS}: {count} set aside for "
        f"calibration and {_FEWEST_TRAINING_GROUPS} for the regression. Add rows, or use --calibration cv.",
    )
    aside = draw_groups(groups, count, rng)
    if count:
        require_enough(groups[aside], rule.level, rule.asymmetric)
    return aside


def _usable_bands(settings: Settings, bands: Bands, spectra: np.ndarray) -> Bands:
    if settings.keep or settings.drop:
        require(
            bands.wavelengths is not None,
            "Ranges to keep or drop need wavelengths, and the spectra have none. Give them with --wavelengths.",
        )
        bands = bands.without(bands.within(settings.drop))
        bands = bands.without(~bands.within(settings.keep)) if settings.keep else bands
    bands = bands.without_empty(spectra)
    constant = bands.good & (spectra == spectra[0]).all(axis=0)
    if not bands.without(constant).good.any():
        raise LVRasterError(
            f"None of the {len(bands)} bands is usable: each is empty, constant or outside the ranges to keep. "
            "Check the spectra, --keep and --drop."
        )
    if constant.any():
        warn(f"Left out {constant.sum()} bands that hold one value in every row: {bands.describe(constant)}.")
    return bands.without(constant)


def _check_components(settings: Settings, found: int) -> None:
    for what, asked in (("components", settings.n_components), ("interval components", settings.rule.n_components)):
        require(
            asked is None or asked <= found,
            f"Asked for {asked} {what}, but these data support a model of only {found}. Ask for {found} or fewer.",
        )


def _out_of_fold(
    tried: Search,
    recipe: Recipe,
    fitted: Position,
    x: np.ndarray,
    observed: np.ndarray,
    y: np.ndarray,
    groups: np.ndarray,
    rng: np.random.Generator,
) -> HeldOut:
    """Each row's prediction, T² and Q from a fit that left it out.

    The prediction's recipe is also chosen, among the finalists, without the row's own error: the winner has been
    lucky on these rows, and its residuals would make intervals too narrow. T² and Q depend on the recipe, so they
    use the final one. The axes of different folds are not comparable, so scores are the final model's.
    """
    repeats = [fitted.values.copy() for _ in range(repeats_for(len(y)))]
    for values in repeats:
        for fold in draw_folds(groups, FOLDS, rng):
            held_out = locate(fit_regression(recipe, x[~fold], y[~fold], rng), x[fold])
            values[:SUMMARY_ROWS, fold] = held_out.values[:SUMMARY_ROWS]
            if (unbiased := tried.choose(without=groups[fold]).recipe) != recipe:
                values[0, fold] = locate(fit_regression(unbiased, x[~fold], y[~fold], rng), x[fold]).estimate
    observed, groups = np.tile(observed, len(repeats)), np.tile(groups, len(repeats))
    return HeldOut("cv", observed, Position(np.hstack(repeats)), np.ones(observed.size), groups)

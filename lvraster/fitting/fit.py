"""A whole fit: choose bands, select a regression, and calibrate it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, require, warn
from lvraster.fitting.calibrating import calibrate_fit
from lvraster.fitting.clusters import Layout, choose_folds
from lvraster.fitting.folds import FEWEST_TRAINING_GROUPS, draw_groups
from lvraster.fitting.out_of_fold import OutOfFold
from lvraster.fitting.selection import search
from lvraster.fitting.settings import Settings
from lvraster.fitting.training_rows import TrainingRows
from lvraster.intervals.conformal import require_enough, rows_needed
from lvraster.intervals.held_out import Plots
from lvraster.intervals.suspects import warn_of_flat_spectra
from lvraster.intervals.target import Target
from lvraster.latent.projection import locate
from lvraster.latent.training import Trainer
from lvraster.model.calibration import Calibration, Folds
from lvraster.model.given_rows import group_codes
from lvraster.model.input import Input
from lvraster.model.model import Model
from lvraster.model.plot_size import PlotSize
from lvraster.model.record import FitRecord, marks_of
from lvraster.model.repeats import count_plots_once, warn_if_pixels_of_plots
from lvraster.spectra.bands import Bands
from lvraster.spectra.preprocessing import preprocess_rows
from lvraster.spectra.reflectance_scale import brightness
from lvraster.spectra.views import PLAIN, views_of
from lvraster.version import __version__

_GROUPS_MAY_BE_SITES = " If the groups are sites, seasons or sensors, name them with --site in place of --group."


@dataclass(frozen=True, eq=False)
class FieldData:
    """What a fit is given: (rows, bands) spectra and a measurement of each. `groups` are integer codes from 0."""

    spectra: np.ndarray
    observed: np.ndarray
    groups: np.ndarray
    sites: ArrayLike | None
    bands: Bands
    name: str
    unit: str | None
    columns: tuple[str, ...]
    plots: Plots
    plot_size: PlotSize | None
    layout: Layout | None


def fit_model(settings: Settings, data: FieldData, rng: np.random.Generator) -> Model:
    groups = count_plots_once(
        data.spectra, data.plots.coordinates, data.groups, partial(_suffice, settings, data.sites)
    )
    if data.groups.max() + 1 == groups.size:
        warn_if_pixels_of_plots(data.spectra, data.observed, groups)
    sites, site_names = _site_codes(settings, data.sites, groups)
    training = ~_calibration_part(settings, groups, rng)
    bands, target = _usable_bands(settings, data.bands, data.spectra), _target(settings, data, training)
    spectra, observed = data.spectra if bands.good.all() else data.spectra[:, bands.good], target.checked(data.observed)
    warn_of_flat_spectra(spectra, data.plots.ids)
    x = preprocess_rows(settings.preprocessing, bands, spectra)
    everything = TrainingRows(x, target.forward(observed), observed, groups, data.plots, sites, site_names)
    rows = everything[training]
    clusters, why = choose_folds(data.layout and data.layout[training], rows, settings.block_size)
    rows = replace(rows, clusters=clusters)

    _check_components(settings, len(rows) - 1)
    views = views_of(bands, rows.x) if settings.may_blend and not settings.preprocessing else [PLAIN]
    tried = search(settings, rows, views, rng)
    choice = tried.choose()
    recipe = choice.recipe
    regression = Trainer(views, rows.x, rows.y, rng).fit(recipe)
    _check_components(settings, regression.n_components)
    fitted = locate(regression, rows.x)

    refits, is_adaptive = OutOfFold(rows, tried, recipe, fitted, rng), settings.rule.method == "adaptive"
    gauge, evidence, suspects = calibrate_fit(refits, regression, everything[~training], target, is_adaptive, rng)
    folds = Folds(why)
    if data.layout and rows.plots.coordinates is not None:
        folds = Folds(why, np.column_stack([rows.plots.coordinates, refits.fold_of]), data.layout.outline)
    some = spectra[:: len(spectra) // 2000 + 1]
    lows = np.quantile(some, 0.01, axis=0, method="lower")
    return Model(
        input=Input(bands, brightness(some), settings.preprocessing, data.columns, data.plot_size, lows),
        regression=regression,
        calibration=Calibration(target, gauge, regression.explained, evidence, settings.rule, folds).under(
            settings.rule
        ),
        record=FitRecord(
            method="blend" if recipe.blend else recipe.method,
            standardize=recipe.standardize,
            kernel_width=None if recipe.kernel == "linear" else recipe.width,
            ridge=recipe.ridge,
            rmse_by_count=choice.rmse_by_count,
            n_groups=np.unique(rows.groups).size,
            marks=marks_of(fitted),
            version=__version__,
            suspects=suspects,
        ),
    )


def _target(settings: Settings, data: FieldData, training: np.ndarray) -> Target:
    low, high = float(data.observed[training].min()), float(data.observed[training].max())
    require(low < high, f"{data.name} is constant ({low:g} in every row), so nothing can be learnt. Check the column.")
    target = Target(data.name, data.unit, settings.target_transform, *(settings.bounds or (None, None)), low, high)
    is_inferred = settings.bounds is None and settings.rule.method == "adaptive"
    return target.with_natural_bounds(data.observed) if is_inferred else target


def _suffice(settings: Settings, sites: ArrayLike | None, groups: np.ndarray) -> bool:
    try:
        _site_codes(settings, sites, groups)
        _calibration_part(settings, groups, np.random.default_rng(0))
    except LVRasterError:
        return False
    return True


def _site_codes(
    settings: Settings, labels: ArrayLike | None, groups: np.ndarray
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if labels is None:
        return None, ()
    sites = group_codes(labels, groups.size, "site")
    names = tuple(map(str, np.asarray(labels, dtype=object)[np.unique(sites, return_index=True)[1]]))
    require(
        settings.calibration == "cv",
        "--calibration split guarantees coverage for plots like these, which says nothing of a new site. Leave out "
        "it or --site. With 24 sites or more, --group on their column with --calibration split gives both.",
    )
    require(len(names) > 1, f"Every row is of the site {names[0]}, but it takes two to leave one out. Omit --site.")
    largest = np.bincount(sites).argmax()
    rest = np.unique(groups[sites != largest]).size
    require(
        rest >= FEWEST_TRAINING_GROUPS,
        f"Without the site {names[largest]}, {rest} independent sample(s) remain, but a fit needs "
        f"{FEWEST_TRAINING_GROUPS}. Add rows from other sites, or omit --site.",
    )
    return sites, names


def _calibration_part(settings: Settings, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows set aside under ``split``; none under ``cv``."""
    rule, size, found = settings.rule, settings.calibration_size, int(groups.max()) + 1
    require_enough(groups, rule.level, rule.asymmetric, _GROUPS_MAY_BE_SITES if found < groups.size else "")
    count = 0
    if settings.calibration == "split":
        count = int(size) if size >= 1 else max(math.ceil(size * found), rows_needed(rule.level, rule.asymmetric))
    require(
        found - count >= FEWEST_TRAINING_GROUPS,
        f"Found {found} independent sample(s), but need {count + FEWEST_TRAINING_GROUPS}: {count} set aside for "
        f"calibration and {FEWEST_TRAINING_GROUPS} for the regression. Add rows, or use --calibration cv.",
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

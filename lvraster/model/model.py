"""A fitted, calibrated model."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster import atomic
from lvraster.errors import LVRasterError, require, warn
from lvraster.intervals.adaptation import Adaptation
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.calibration import HeldOut, IntervalRule, LeftOutSites, Widths, calibrate_widths
from lvraster.intervals.conformal import require_enough
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.plots import Plots
from lvraster.intervals.scale import ErrorScale, ScaledWidths
from lvraster.intervals.skill import Skill
from lvraster.intervals.suspects import warn_of_suspects
from lvraster.intervals.target import Target
from lvraster.latent.regression import Position, Regression
from lvraster.model.adapting import adapt
from lvraster.model.file import archive
from lvraster.model.file.reading import parts_of
from lvraster.model.file.writing import document_of
from lvraster.model.inputs import labels_of, match_columns
from lvraster.model.prediction import Prediction
from lvraster.model.predictor import Predictor
from lvraster.model.record import FitRecord
from lvraster.model.rows import as_rows, first_twins, measured_rows
from lvraster.model.words import describe_promise, describe_regression
from lvraster.spectra.bands import Bands
from lvraster.spectra.fill import FILL_AT_OR_BELOW, flat_pixels
from lvraster.spectra.matching import BandMatch
from lvraster.spectra.preprocessing import NORMALISERS, parse_steps, preprocess_rows
from lvraster.spectra.reflectance_scale import check_brightness, refuse_uncentred, require_factor

_PLOTS_THAT_TELL_SKILL = 20


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An immutable value that turns spectra into prediction intervals.

    Get one from `load_model`, or as a fitted estimator's ``model_``. docs/interface.md lists the members that
    are public; the rest serve the package's other layers.
    """

    bands: Bands
    brightness: float
    preprocessing: tuple[str, ...]
    regression: Regression
    target: Target
    rule: IntervalRule
    widths: Widths | None
    limits: NoveltyLimits | None
    held_out: HeldOut
    record: FitRecord
    sites: LeftOutSites | None = None
    adaptation: Adaptation | None = None

    def __post_init__(self) -> None:
        parse_steps(self.preprocessing)
        count, is_binned = self.regression.n_components, isinstance(self.widths, BinnedWidths)
        scale = self.scale.original.scale if isinstance(self.scale, Adaptation) else self.scale
        needed = len(self.widths.edges) if isinstance(self.widths, BinnedWidths) else scale.n_scores
        require(
            self.bands.good.sum() == self.regression.mean.size
            and len(self.held_out.position.scores) == len(self.scored_rows.position.scores) == count >= needed
            and self.brightness >= 0
            and (self.adaptation is None) == (self.regression.correction is None)
            and (self.held_out.observed.size or self.record.publication)
            and is_binned == (self.rule.method == "binned"),
            "the model's parts do not fit together",
        )

    def __repr__(self) -> str:
        return (
            f"<Model of {self.target.name}: {self.record.method}, {self.n_components} components, "
            f"{self.level * 100:g} % {self.rule.method} intervals>"
        )

    @property
    def wavelengths(self) -> np.ndarray | None:
        """Centres, in nm, of the bands that the model uses."""
        return self.bands[self.bands.good].wavelengths

    @property
    def n_components(self) -> int:
        return self.regression.n_components

    @property
    def level(self) -> float:
        return self.rule.level

    @property
    def promise(self) -> str:
        """What the intervals guarantee, in a sentence."""
        return describe_promise(self)

    @property
    def scale(self) -> ErrorScale | Adaptation:
        return self.widths.scale if isinstance(self.widths, ScaledWidths) else ErrorScale.constant()

    @property
    def novelty(self) -> Callable[[Position], np.ndarray] | None:
        """None for a published model that has met no plots, since nothing is known of its training spectra."""
        return self.adaptation.novelty if self.adaptation else self.limits

    @property
    def scored_rows(self) -> HeldOut:
        """The rows by which the model judges itself, each once."""
        if self.sites:
            return self.sites.rows
        return self.held_out[np.arange(self.record.n_rows)] if self.held_out.source == "cv" else self.held_out

    @cached_property
    def skill(self) -> Skill:
        rows, published = self.scored_rows, self.record.publication
        if published and not rows.observed.size:
            r2 = np.nan if published.r2 is None else published.r2
            return Skill(published.rmse or np.nan, r2, not r2 < 0.1)
        skill = Skill.of(rows.observed, self.target.backward(self.target.clip(rows.position.estimate)), rows.groups)
        # A handful of plots cannot show that a model has lost its skill, unless errors are twice their deviation.
        is_untested = self.adaptation and self.adaptation.original.had_skill and rows.n_groups < _PLOTS_THAT_TELL_SKILL
        return replace(skill, is_real=True) if is_untested and not skill.r2 < -3 else skill

    @cached_property
    def file_content(self) -> bytes:
        return archive.pack(document_of(self))

    @cached_property
    def sha256(self) -> str:
        """The hash of the model's file."""
        return hashlib.sha256(self.file_content).hexdigest()

    @cached_property
    def origin_sha256(self) -> str:
        """What every map records, beside its level: the hash before any `at_level`."""
        return self.sha256

    def describe(self) -> dict[str, Any]:
        """The model's main facts, as plain values."""
        kernel, published, skill = self.regression.kernel, self.record.publication, self.skill
        return {
            "target": self.target.name,
            "unit": self.target.unit,
            "training_range": [self.target.training_min, self.target.training_max],
            "transform": self.target.transform,
            "bounds": [self.target.lower_bound, self.target.upper_bound],
            "method": self.record.method,
            "regression": describe_regression(self),
            "n_components": published.n_components if published else self.n_components,
            "kernel": kernel and kernel.name,
            "kernel_width": self.record.kernel_width,
            "ridge": self.record.ridge,
            "n_bands": self.regression.mean.size,
            "band_ranges": self.bands.describe(self.bands.good),
            "preprocessing": list(self.preprocessing),
            "n_training_rows": self.record.n_rows,
            "intervals": self.rule.method if self.widths else "none",
            "asymmetric": self.rule.asymmetric,
            "level": self.level,
            "calibration": self.scored_rows.source,
            "n_calibration_groups": self.held_out.n_groups,
            "sites": list(self.sites.names) if self.sites else [],
            "plots_have_positions": self.held_out.plots.coordinates is not None,
            "rmse": None if np.isnan(skill.rmse) else skill.rmse,
            "r2": None if np.isnan(skill.r2) else skill.r2,
            "has_skill": None if np.isnan(skill.r2) else skill.is_real,
            "promise": self.promise,
            "fitted_with": f"lvraster {self.record.version}",
            "sha256": self.sha256,
        }

    def require_intervals(self) -> None:
        require(self.widths, "This published model has no intervals. Use `lvraster adapt` first.")

    def require_rows(self, purpose: str) -> None:
        require(
            self.held_out.observed.size,
            f"{purpose} need calibration rows, and this published model has none. Use `lvraster calibrate` first.",
        )

    def warn_if_unskilled(self) -> None:
        if not self.skill.is_real:
            name, rows = self.target.name, "left-out sites" if self.sites else "held-out rows"
            warn(
                f"The model of {name} has no skill: on {rows} R² is {self.skill.r2:.2f} and the RMSE "
                f"{self.skill.rmse:.3g}, not clearly better than predicting the mean. Do not read its map as {name}."
            )

    def predict(self, X: ArrayLike, **options: Any) -> np.ndarray:
        """The point prediction. Takes the arguments of `predict_interval`."""
        return self.predict_interval(X, **options).prediction

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        wavelengths: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        input_scale: float | None = None,
        band_names: Sequence[str] | None = None,
    ) -> Prediction:
        """Predict, with an interval, for (rows, bands) spectra.

        Parameters
        ----------
        X : (rows, bands) array or data frame
            Without `wavelengths`: the columns that the fit was given, or just those that it kept. A data frame's
            labels serve as wavelengths or names.
        wavelengths, fwhm : (bands,) arrays, optional
            Centres and widths of the columns, which are then matched or resampled to the model's bands.
        input_scale : float, optional
            A factor that brings `X` to the scale of the training spectra.
        band_names : sequence of str, optional
            Names such as "B8A", by which columns are matched where wavelengths are lacking.
        """
        rows = as_rows(X)
        match = match_columns(self.bands, self.record.columns, rows, labels_of(X), wavelengths, fwhm, band_names)
        predictor = self.predictor(match, input_scale)
        try:
            self.check_scale(rows.T, match, input_scale)
        except LVRasterError as suspicion:
            # An array may be a deliberate outlier, and its novelty says so; files are refused.
            if self.novelty is None:
                raise
            warn(str(suspicion))
        if self.novelty is None:
            # Nothing else would give fill away.
            is_fill = flat_pixels(rows.T, match.map.sources)[:, None] | (rows <= FILL_AT_OR_BELOW)
            rows = np.where(is_fill, np.nan, rows)
        return predictor.predict(rows)

    def recalibrated(self, X: ArrayLike, y: ArrayLike, *, groups: ArrayLike | None = None, **options: Any) -> "Model":
        """A new model with the same regression, calibrated on rows that took no part in the fit.

        This gives a guarantee, but needs 19 plots at 95 % and leaves any bias in place. `adapted` removes the bias.

        Rows that share a label in `groups` count as one. `ids`, `coordinates` and `crs` are as for a fit. Other
        options are those of `predict_interval`.
        """
        return self.calibrated_on(self.observe(X, y, groups=groups, **options), self.rule)

    def adapted(self, X: ArrayLike, y: ArrayLike, *, groups: ArrayLike | None = None, **options: Any) -> "Model":
        """A new model for the site of these plots, of which three will do. Takes the options of `recalibrated`.

        A line corrects the offset and slope, and the intervals include the doubt about it. Adapting the result again
        pools the plots, and counts none twice.
        """
        rows, observed, codes = measured_rows(X, y, groups)
        plots = _take_plots(len(rows), options)
        self._warn_if_ungrouped(codes)
        return adapt(self, self.prepare(X, **options), observed, codes, plots)

    def at_level(self, level: float | None) -> "Model":
        """The same model with intervals at another level, as far as its calibration rows support that."""
        if level is None or level == self.level:
            return self
        self.require_intervals()
        changed = self.under(replace(self.rule, level=float(level)))
        vars(changed)["origin_sha256"] = self.origin_sha256
        return changed

    def calibrated_on(self, rows: HeldOut, rule: IntervalRule) -> "Model":
        self.target.check(rows.observed)
        self._warn_if_ungrouped(rows.groups)
        require_enough(rows.groups, rule.level, rule.asymmetric, " `lvraster adapt` needs only three.")
        warn_of_suspects(rows, self.target)
        return replace(self, rule=rule, widths=self.widths_for(rule, rows, None), held_out=rows, sites=None)

    def under(self, rule: IntervalRule) -> "Model":
        """The same regression and calibration rows, with other intervals."""
        return replace(
            self, rule=rule, widths=self.widths_for(rule, self.held_out, self.sites.rows if self.sites else None)
        )

    def save(self, path: atomic.PathLike, *, overwrite: bool = False) -> None:
        """Write a ``.lvm`` file, whole or not at all."""
        atomic.check_outputs([Path(path)], overwrite=overwrite)
        atomic.write_bytes(Path(path), self.file_content)

    def observe(self, X: ArrayLike, y: ArrayLike, *, groups: ArrayLike | None = None, **options: Any) -> HeldOut:
        """Place new measured rows in the latent space."""
        rows, observed, codes = measured_rows(X, y, groups)
        plots, is_local = _take_plots(len(rows), options), np.zeros(len(rows), bool)
        position = self.locate(X, **options)
        if self.adaptation:
            is_local = first_twins(self.prepare(X, **options), self.adaptation.spectra) >= 0
        source = "reused" if self.record.warn_of_seen(position, is_local) else "split"
        return HeldOut(source, observed, position, self.scale(position), codes, plots)

    def locate(self, X: ArrayLike, *, input_scale: float | None = None, **bands: Any) -> Position:
        """Place complete spectra, by the same path as a map's pixels."""
        rows, match = self._checked(X, input_scale, bands)
        position = self.predictor(match, input_scale).locate_rows(rows)
        if not np.isfinite(position.values).all():
            # This names the rows and the step at fault.
            self.prepare(X, input_scale=input_scale, **bands)
        return position

    def prepare(self, X: ArrayLike, *, input_scale: float | None = None, **bands: Any) -> np.ndarray:
        """Complete spectra as the regression was fitted on them: matched, scaled and preprocessed."""
        rows, match = self._checked(X, input_scale, bands)
        matched = match.map.prepared(np.float64, require_factor(input_scale))(rows.T).T
        return preprocess_rows(self.preprocessing, self.bands, matched)

    def widths_for(self, rule: IntervalRule, rows: HeldOut, by_site: HeldOut | None) -> Widths | None:
        if rows.source == "published" and rule.method != "binned":
            reach = NormalDist().inv_cdf((1 + rule.level) / 2) * self.skill.rmse
            return ScaledWidths(ErrorScale.constant(), reach, reach) if reach > 0 else None
        return calibrate_widths(rule, rows, by_site, self.target, self.regression.explained, self.scale)

    def predictor(self, match: BandMatch, input_scale: float | None, dtype: type = np.float64) -> Predictor:
        parts = (self.bands, self.preprocessing, self.regression, self.target, self.widths, self.novelty)
        return Predictor(*parts, match.map, require_factor(input_scale), dtype)

    def check_scale(self, sample: np.ndarray, match: BandMatch, input_scale: float | None) -> None:
        """Refuse (bands, pixels) spectra in other units than the training spectra's."""
        require_factor(input_scale)
        if input_scale == 1 or any(step in NORMALISERS for step in self.preprocessing[:1]):
            return
        spread_out = sample[match.map.sources, :: sample.shape[1] // 2000 + 1]
        if self.limits and not self.preprocessing and np.abs(self.regression.mean).max() < 1e-6 * self.brightness:
            refuse_uncentred(spread_out)
        check_brightness(spread_out, self.brightness, input_scale)

    def _warn_if_ungrouped(self, groups: np.ndarray) -> None:
        if np.unique(groups).size == groups.size and self.record.n_groups < 0.9 * self.record.n_rows:
            warn("The model was fitted on groups of rows, but these count one by one. If that is wrong, pass --group.")

    def _checked(self, X: ArrayLike, input_scale: float | None, bands: dict[str, Any]) -> tuple[np.ndarray, BandMatch]:
        rows = as_rows(X)
        match = match_columns(self.bands, self.record.columns, rows, labels_of(X), **bands)
        self.check_scale(rows.T, match, input_scale)
        return rows, match


def _take_plots(count: int, options: dict[str, Any]) -> Plots:
    return Plots.of(count, *(options.pop(name, None) for name in ("ids", "coordinates", "crs")))


def as_model(model: Any) -> Model:
    """Accept a `Model`, a fitted estimator, or a fitted search over one."""
    model = getattr(model, "best_estimator_", model)
    if steps := getattr(model, "steps", None):
        require(
            all(step in (None, "passthrough") for _, step in steps[:-1]),
            "Found a Pipeline, whose earlier steps cannot travel with a model; its last step alone would map wrongly. "
            "Fit an LVIntervalRegressor on the spectra themselves. It standardises them, and takes other steps as "
            "`preprocessing=`.",
        )
        return as_model(steps[-1][1])
    fitted = getattr(model, "model_", model)
    if not isinstance(fitted, Model):
        raise LVRasterError(
            f"Found {type(model).__name__}, but need a fitted lvraster model. Fit an LVIntervalRegressor, or use "
            "load_model(path)."
        )
    return fitted


def load_model(path: atomic.PathLike) -> Model:
    """Read a ``.lvm`` file. It holds only JSON and plain arrays, so no code runs."""
    path = Path(path)
    try:
        archive.require_modest(path.stat().st_size, str(path))
        content = path.read_bytes()
    except OSError as error:
        raise LVRasterError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from error
    with archive.unpacking(content, str(path)) as document:
        model = Model(**parts_of(document, str(path)))
    # Maps know a model by its file's hash, so it stays that file, whichever release wrote it.
    vars(model)["file_content"] = content
    return model

"""A fitted, calibrated model."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, require, warn
from lvraster.files.names import PathLike
from lvraster.files.publishing import check_outputs, write_bytes
from lvraster.intervals.chances import limits_by_layer
from lvraster.intervals.conformal import require_enough, rows_needed
from lvraster.intervals.evidence import SetAside
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.suspects import warn_of_suspects
from lvraster.intervals.widths import IntervalRule
from lvraster.latent.regression import Position
from lvraster.model.adapting import adapt
from lvraster.model.file import archive
from lvraster.model.file.document import document_of
from lvraster.model.given_rows import Measurements, NewRows, as_rows
from lvraster.model.parts import Parts
from lvraster.model.plausibility import warn_if_implausible
from lvraster.model.predict_options import PredictOptions
from lvraster.model.prediction import Prediction
from lvraster.model.predictor import Predictor
from lvraster.model.repeats import count_plots_once, given_again
from lvraster.model.words import describe
from lvraster.spectra.fill import FILL_AT_OR_BELOW, flat_pixels
from lvraster.spectra.matching import BandMatch
from lvraster.spectra.offsets import shift_of


@dataclass(frozen=True, eq=False, repr=False)
class Model(Parts):
    """An immutable value that turns spectra into prediction intervals.

    Get one from `load_model`, or as a fitted estimator's ``model_``. docs/interface.md lists the members that
    are public; the rest serve the package's other layers.
    """

    # Maps know a model by its file's hash, so a loaded one stays that file, whichever release wrote it.
    loaded_from: bytes | None = None
    hash_at_own_level: str | None = None

    def __repr__(self) -> str:
        rule = self.calibration.rule
        return (
            f"<Model of {self.target.name}: {self.record.method}, {self.n_components} components, "
            f"{rule.percent} {rule.method} intervals>"
        )

    @property
    def wavelengths(self) -> np.ndarray | None:
        """Centres, in nm, of the bands that the model uses."""
        return self.input.bands[self.input.bands.good].wavelengths

    @property
    def n_components(self) -> int:
        return self.regression.n_components

    @property
    def level(self) -> float:
        return self.calibration.rule.level

    @property
    def promise(self) -> str:
        """What the intervals guarantee, in a sentence."""
        return self.calibration.promise

    @property
    def plot_size(self) -> float | None:
        """The side, in metres, of a square as large as a typical plot. None if the plots were single pixels."""
        return self.input.plot_size.typical if self.input.plot_size else None

    @property
    def has_novelty(self) -> bool:
        return self.calibration.gauge.novelty is not None

    @cached_property
    def file_content(self) -> bytes:
        return self.loaded_from or archive.pack(document_of(self))

    @cached_property
    def sha256(self) -> str:
        """The hash of the model's file."""
        return hashlib.sha256(self.file_content).hexdigest()

    @property
    def origin_sha256(self) -> str:
        """What every map records, beside its level: the hash before any `at_level`."""
        return self.hash_at_own_level or self.sha256

    def describe(self) -> dict[str, Any]:
        """The model's main facts, as plain values."""
        return describe(self) | {"sha256": self.sha256}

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
        input_offset: float | None = None,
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
        input_scale, input_offset : float, optional
            `X` × scale + offset is on the scale of the training spectra.
        band_names : sequence of str, optional
            Names such as "B8A", by which columns are matched where wavelengths are lacking.
        """
        bands = {"wavelengths": wavelengths, "fwhm": fwhm, "band_names": band_names}
        return Prediction(**self._layers(X, None, input_scale, input_offset, **bands))

    def probability_above(self, X: ArrayLike, value: float, **options: Any) -> np.ndarray:
        """For each spectrum, the chance that a new measurement exceeds `value`; NaN where a band is missing.

        It comes from the calibration's own residuals, with their skew, and agrees with the interval's bounds. Like
        those, it promises nothing for a novel spectrum. `options` are those of `predict_interval`.
        """
        require(
            np.ndim(value) == 0 and value is not None, f"Found {value!r}, but need one value. Ask for each in turn."
        )
        (name,) = limits_by_layer(value)
        return self._layers(X, value, **options)[name]

    def recalibrated(self, X: ArrayLike | Measurements, y: ArrayLike | None = None, **options: Any) -> "Model":
        """A new model with the same regression, calibrated on rows that took no part in the fit.

        This gives a guarantee, but needs 19 plots at 95 % and leaves any bias in place. `adapted` removes the bias.

        `X` may be `Measurements`, whole. `groups`, `ids`, `coordinates`, `crs` and `plot_size` are as for a fit. Other
        options are those of `predict_interval`.
        """
        return self.calibrated_on(X, y, options, self.calibration.rule)

    def adapted(self, X: ArrayLike | Measurements, y: ArrayLike | None = None, **options: Any) -> "Model":
        """A new model for the site of these plots, of which three will do. Takes the options of `recalibrated`.

        A line corrects the offset and slope, and the intervals include the doubt about it. Adapting the result again
        pools the plots, and counts none twice.
        """
        new = NewRows.of(X, y, options)
        self._warn_if_ungrouped(new.groups)
        input, calibration = adapt(self, self.prepare(new.X, **new.options), new.observed, new.groups, new.plots)
        return Model(input.for_plots_of(new.size), self.regression, calibration, self.record)

    def at_level(self, level: float | None) -> "Model":
        """The same model with intervals at another level, as far as its calibration rows support that."""
        if level is None or level == self.level:
            return self
        self.calibration.require_intervals()
        changed = self.calibration.under(replace(self.calibration.rule, level=float(level)))
        return Model(self.input, self.regression, changed, self.record, hash_at_own_level=self.origin_sha256)

    def calibrated_on(self, X: Any, y: ArrayLike | None, options: dict[str, Any], rule: IntervalRule) -> "Model":
        """The model that `recalibrated` gives, under a rule that may be a new one."""
        new, needed = NewRows.of(X, y, options), rows_needed(rule.level, rule.asymmetric)
        self._warn_if_ungrouped(new.groups)
        groups = count_plots_once(as_rows(new.X), new.plots.coordinates, new.groups, lambda g: g.max() + 1 >= needed)
        aside = self._placed(replace(new, groups=groups))
        require_enough(groups, rule.level, rule.asymmetric, " `lvraster adapt` needs only three.")
        calibration = self.calibration.on_new_rows(aside, rule)
        warn_of_suspects(aside.rows, calibration.target)
        calibration.warn_if_too_wide()
        return Model(self.input.for_plots_of(new.size), self.regression, calibration, self.record)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a ``.lvm`` file, whole or not at all."""
        path = path if isinstance(path, Path) else Path(path)
        check_outputs([path], overwrite=overwrite)
        write_bytes(path, self.file_content)

    def observe(self, X: ArrayLike | Measurements, y: ArrayLike | None = None, **options: Any) -> SetAside:
        """Place new measured rows in the latent space."""
        return self._placed(NewRows.of(X, y, options))

    def locate(self, X: ArrayLike, *, input_scale: float | None = None, **bands: Any) -> Position:
        """Place complete spectra, by the same path as a map's pixels."""
        rows, match = self._checked(X, input_scale, bands)
        position = Predictor(self, match.map, PredictOptions(input_scale)).locate_rows(rows)
        if not np.isfinite(position.values).all():
            # This names the rows and the step at fault.
            self.input.prepared(rows, match, input_scale)
        return position

    def prepare(self, X: ArrayLike, *, input_scale: float | None = None, **bands: Any) -> np.ndarray:
        """Complete spectra as the regression was fitted on them: matched, scaled and preprocessed."""
        return self.input.prepared(*self._checked(X, input_scale, bands), input_scale)

    def check_before_mapping(self, sample: np.ndarray, match: BandMatch, options: PredictOptions) -> None:
        """Refuse, or warn of, what would make a file's results mislead. `sample` is (bands, pixels)."""
        self.check_scale(sample, match, options.input_scale, options.input_offset)
        self.calibration.warn_if_unskilled()
        self.target.warn_of_far_limits(options.above)
        if self.record.publication and sample.size:
            predictor = Predictor(self, match.map, PredictOptions(options.input_scale))
            warn_if_implausible(self, predictor.layers_of_rows(sample.T)["prediction"])

    def check_scale(self, sample: np.ndarray, match: BandMatch, scale: float | None, offset: float | None) -> None:
        """Refuse (bands, pixels) spectra in other units than the training spectra's. See `Input.check_scale`."""
        has_no_mean = np.abs(self.regression.mean).max() < 1e-6 * self.input.brightness
        self.input.check_scale(sample, match, scale, offset, centred=has_no_mean and not self.record.publication)

    def _layers(
        self,
        X: ArrayLike,
        above: float | None,
        input_scale: float | None = None,
        input_offset: float | None = None,
        **bands: Any,
    ) -> dict[str, np.ndarray]:
        """The layers for an array, whose `bands` are described as for `Input.match`."""
        rows, match = self.input.match(X, **bands)
        predictor = Predictor(self, match.map, PredictOptions(input_scale, above=above))
        rows = _shifted(rows, match, input_scale, input_offset)
        try:
            self.check_scale(rows.T, match, input_scale, input_offset)
        except LVRasterError as suspicion:
            # An array may be a deliberate outlier, and its novelty says so; files are refused.
            if not self.has_novelty:
                raise
            warn(str(suspicion))
        # Without a novelty, nothing else would give fill away.
        return predictor.layers_of_rows(rows if self.has_novelty else _without_fill(rows, match))

    def _placed(self, new: NewRows) -> SetAside:
        position, is_local = self.locate(new.X, **new.options), np.zeros(new.observed.size, bool)
        if self.adaptation:
            is_local = given_again(self.prepare(new.X, **new.options), self.adaptation.spectra)
        scale, observed = self.calibration.gauge.scale(position), self.target.snapped(new.observed)
        held_out = HeldOut(observed, position, scale, new.groups, new.plots)
        return SetAside(held_out, reused=self.record.warn_of_seen(position, is_local))

    def _warn_if_ungrouped(self, groups: np.ndarray) -> None:
        if np.unique(groups).size == groups.size and self.record.n_groups < 0.9 * self.record.n_rows:
            warn("The model was fitted on groups of rows, but these count one by one. If that is wrong, pass --group.")

    def _checked(self, X: ArrayLike, input_scale: float | None, bands: dict[str, Any]) -> tuple[np.ndarray, BandMatch]:
        offset = bands.pop("input_offset", None)
        rows, match = self.input.match(X, **bands)
        rows = _shifted(rows, match, input_scale, offset)
        self.check_scale(rows.T, match, input_scale, offset)
        return rows, match


def _shifted(rows: np.ndarray, match: BandMatch, scale: float | None, offset: float | None) -> np.ndarray:
    """The rows with the offset applied, to all but fill."""
    return _without_fill(rows, match) + shift if (shift := shift_of(scale, offset)) else rows


def _without_fill(rows: np.ndarray, match: BandMatch) -> np.ndarray:
    return np.where(flat_pixels(rows.T, match.map.sources)[:, None] | (rows <= FILL_AT_OR_BELOW), np.nan, rows)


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

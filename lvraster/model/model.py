"""A fitted, calibrated model."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster import atomic
from lvraster.errors import LVRasterError, require, warn
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.calibration import HeldOut, IntervalRule, Widths, calibrate_widths, describe_promise
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import SUMMARY_TERMS, ErrorScale
from lvraster.intervals.target import Target
from lvraster.latent.projection import locate
from lvraster.latent.regression import Regression
from lvraster.model import archive
from lvraster.model.prediction import Prediction
from lvraster.model.predictor import Predictor
from lvraster.model.record import FitRecord
from lvraster.model.rows import as_rows, measured_rows
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import BandMatch, match_bands, pick_by_position
from lvraster.spectra.preprocessing import NORMALISERS, parse_steps, preprocess_rows
from lvraster.spectra.reflectance_scale import brightness, require_factor, scale_mismatch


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
    widths: Widths
    limits: NoveltyLimits
    held_out: HeldOut
    record: FitRecord

    def __post_init__(self) -> None:
        parse_steps(self.preprocessing)
        count, is_binned = self.regression.n_components, isinstance(self.widths, BinnedWidths)
        needed = (
            len(self.widths.edges) if isinstance(self.widths, BinnedWidths) else len(self.scale.knots) - SUMMARY_TERMS
        )
        require(
            self.bands.good.sum() == self.regression.mean.size
            and len(self.held_out.position.scores) == count >= needed
            and self.brightness >= 0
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
        return describe_promise(self.rule, self.held_out.source)

    @property
    def scale(self) -> ErrorScale:
        return ErrorScale.constant() if isinstance(self.widths, BinnedWidths) else self.widths.scale

    @cached_property
    def sha256(self) -> str:
        """The hash of the model's file, which every map records."""
        return hashlib.sha256(archive.pack(self)).hexdigest()

    def describe(self) -> dict[str, Any]:
        """The model's main facts, as plain values."""
        kernel = self.regression.kernel
        return {
            "target": self.target.name,
            "unit": self.target.unit,
            "training_range": [self.target.training_min, self.target.training_max],
            "transform": self.target.transform,
            "bounds": [self.target.lower_bound, self.target.upper_bound],
            "method": self.record.method,
            "n_components": self.n_components,
            "kernel": kernel and kernel.name,
            "kernel_width": self.record.kernel_width,
            "ridge": self.record.ridge,
            "n_bands": self.regression.mean.size,
            "band_ranges": self.bands.describe(self.bands.good),
            "preprocessing": list(self.preprocessing),
            "n_training_rows": self.record.n_rows,
            "intervals": self.rule.method,
            "asymmetric": self.rule.asymmetric,
            "level": self.level,
            "calibration": self.held_out.source,
            "n_calibration_groups": self.held_out.n_groups,
            "promise": self.promise,
            "fitted_with": f"lvraster {self.record.version}",
            "sha256": self.sha256,
        }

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
    ) -> Prediction:
        """Predict, with an interval, for (rows, bands) spectra.

        Parameters
        ----------
        X : (rows, bands) array
            Without `wavelengths`: the columns that the fit was given, or just those that it kept.
        wavelengths, fwhm : (bands,) arrays, optional
            Centres and widths of the columns, which are then matched or resampled to the model's bands.
        input_scale : float, optional
            A factor that brings `X` to the scale of the training spectra.
        """
        rows = as_rows(X)
        if wavelengths is None:
            self.record.check_columns(X)
        match = self._match_columns(rows, wavelengths, fwhm)
        predictor = self.predictor(match, input_scale)
        try:
            self.check_scale(rows.T, match, input_scale)
        except LVRasterError as suspicion:
            # An array may be a deliberate outlier, and its novelty says so; files are refused.
            warn(str(suspicion))
        return predictor.predict(rows)

    def recalibrated(self, X: ArrayLike, y: ArrayLike, *, groups: ArrayLike | None = None, **options: Any) -> "Model":
        """A new model with the same regression, calibrated on rows that took no part in the fit.

        Rows that share a label in `groups` count as one. Other options are those of `predict_interval`.
        """
        rows = self.observe(X, y, groups=groups, **options)
        self.target.check(rows.observed)
        if groups is None and self.record.n_groups < 0.9 * self.record.n_rows:
            warn("The model was fitted on groups of rows, but these count one by one. If that is wrong, pass --group.")
        return replace(self, widths=self.widths_for(self.rule, rows), held_out=rows)

    def save(self, path: atomic.PathLike, *, overwrite: bool = False) -> None:
        """Write a ``.lvm`` file, whole or not at all."""
        atomic.check_outputs([Path(path)], overwrite=overwrite)
        atomic.write_bytes(Path(path), archive.pack(self))

    def observe(self, X: ArrayLike, y: ArrayLike, *, groups: ArrayLike | None = None, **options: Any) -> HeldOut:
        """Place new measured rows in the latent space."""
        rows, observed, codes = measured_rows(X, y, groups)
        if options.get("wavelengths") is None:
            self.record.check_columns(X)
        position = locate(self.regression, self.prepare(rows, **options))
        if seen := self.record.count_seen(position):
            warn(
                f"{seen} of these {len(rows)} spectra are ones that the model was fitted on. They flatter it, and void "
                "any guarantee. Use rows that it has not seen."
            )
        return HeldOut("reused" if seen else "split", observed, position, self.scale(position), codes)

    def prepare(
        self,
        rows: np.ndarray,
        *,
        wavelengths: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        input_scale: float | None = None,
    ) -> np.ndarray:
        """Complete (rows, bands) spectra as the regression takes them: matched, scaled and preprocessed."""
        match = self._match_columns(rows, wavelengths, fwhm)
        self.check_scale(rows.T, match, input_scale)
        matched = match.map.prepared(np.float64, require_factor(input_scale))(rows.T).T
        return preprocess_rows(self.preprocessing, self.bands, matched)

    def widths_for(self, rule: IntervalRule, rows: HeldOut) -> Widths:
        return calibrate_widths(rule, rows, self.target, self.regression.explained, self.scale)

    def predictor(self, match: BandMatch, input_scale: float | None, dtype: type = np.float64) -> Predictor:
        parts = (self.bands, self.preprocessing, self.regression, self.target, self.widths, self.limits)
        return Predictor(*parts, match.map, require_factor(input_scale), dtype)

    def check_scale(self, sample: np.ndarray, match: BandMatch, input_scale: float | None) -> None:
        """Refuse (bands, pixels) spectra in other units than the training spectra's."""
        factor = require_factor(input_scale)
        if input_scale == 1 or any(step in NORMALISERS for step in self.preprocessing[:1]):
            return
        spread_out = sample[match.map.sources, :: sample.shape[1] // 2000 + 1]
        if mismatch := scale_mismatch(brightness(spread_out) * factor, self.brightness):
            correction, evidence = mismatch
            raise LVRasterError(
                f"{evidence} Pass --input-scale {correction * factor:g} to multiply the input by that factor."
                + (" If the scale is right as it is, pass --input-scale 1." if input_scale is None else "")
            )

    def _match_columns(self, rows: np.ndarray, wavelengths: ArrayLike | None, fwhm: ArrayLike | None) -> BandMatch:
        if wavelengths is None:
            return BandMatch(pick_by_position(Bands.of(rows.shape[1]), self.bands), "position")
        bands = Bands.of(rows.shape[1], wavelengths, fwhm, good=np.isfinite(rows).any(axis=0))
        match = match_bands(bands, self.bands)
        match.announce()
        return match


def as_model(model: Any) -> Model:
    """Accept a `Model` or a fitted estimator."""
    fitted = getattr(model, "model_", model)
    if not isinstance(fitted, Model):
        raise LVRasterError(
            f"Found {type(model).__name__}, but need a fitted model. Call fit() first, or use load_model(path)."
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
    model = archive.unpack(content, Model, str(path))
    # The hash is the file's own, whichever release wrote it.
    vars(model)["sha256"] = hashlib.sha256(content).hexdigest()
    return model

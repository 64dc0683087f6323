"""The scikit-learn face of lvraster."""

from collections.abc import Iterable, Sequence, Sized
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from lvraster.errors import LVRasterError, require, warn
from lvraster.evaluation.trial import Trial
from lvraster.files.names import PathLike
from lvraster.fitting.fit import FieldData, fit_model
from lvraster.fitting.folds import spatial_blocks
from lvraster.fitting.settings import Settings
from lvraster.intervals.held_out import Plots
from lvraster.intervals.widths import IntervalRule
from lvraster.model.given_rows import Measurements, group_codes, measured_rows, unmasked, unpacked
from lvraster.model.input import given_bands, labels_of
from lvraster.model.model import Model
from lvraster.model.plot_size import PlotSize
from lvraster.model.prediction import Flag, Prediction
from lvraster.options import pick
from lvraster.references.map_area import layout_of
from lvraster.scenes.grid import parse_crs
from lvraster.scenes.metres import on_plane
from lvraster.spectra.bands import Range, parse_ranges
from lvraster.spectra.preprocessing import parse_steps


class LVIntervalRegressor(RegressorMixin, BaseEstimator):
    """PCR, PLS or their kernel forms, with prediction intervals calibrated in the latent space.

    Parameters
    ----------
    method : {"auto", "pls", "pcr", "kpls", "kpcr"}
        "auto" blends up to three ridge and kernel regressions, each on the form of the spectrum that suits it, or
        takes PLS where that is better. Given `n_components`, a kernel, a width or a ridge, it takes PLS or K-PLS.
    n_components : int, optional
        Chosen by cross-validation if not given.
    intervals : {"adaptive", "binned", "global"}
        Widths that follow the errors and grow away from the training spectra; the bins of Duma et al.
        (arXiv:2512.23444); or one width for all.
    n_bins, interval_components : int
        For binned intervals: the bins on each latent variable, and how many of the variables to use.
    level : float
        The share of new values that the intervals should hold.
    calibration : {"cv", "split"}
        "cv" fits on all rows. "split" sets rows aside, and so guarantees the level.
    calibration_size : float or int
        The share or number of rows (or groups) that "split" sets aside. A share grows to what the level needs.
    asymmetric : bool
        Calibrate the two sides separately.
    target_transform : {None, "log", "sqrt"}
        The scale on which the target is modelled. Results come back in its own unit.
    bounds : "auto", None, or (float or None, float or None)
        Physical limits of the target, such as (0, 1) for a fraction. With adaptive intervals, "auto" bounds a target
        that is never negative at zero, and a fraction or percentage that piles up at its top there too.
    block_size : "auto", None, or float
        For rows with coordinates. "auto" chooses folds whose plots lie as far from the others as the map does. A
        length in metres groups the rows by square blocks instead, and None or 0 keeps random folds.
    kernel : {"auto", "linear", "rbf", "anisotropic_rbf", "cauchy", "matern", "matern52"}
        "auto" tries "rbf" and "matern" (smoothness 3/2).
    kernel_width, ridge : float, optional
        The kernel's σ, in units of the standardised spectra, and the δ of K + δI. Tuned if not given; the
        linear kernel has no ridge unless one is given.
    standardize : bool
        Divide each band by its standard deviation. Bands are always centred.
    preprocessing : str or sequence of str, optional
        Steps in order, from "vector", "mean", "snv", "log" and "savgol:WINDOW:ORDER:DERIVATIVE". If any are
        named, "auto" adds none of its own.
    keep, drop : str or sequence of (low, high), optional
        Wavelength ranges, such as "400-2400" or "water".
    random_state : int, optional
        Seeds folds, splits and landmarks.

    Attributes
    ----------
    model_ : Model
        The fitted value, which is what `save` stores.
    method_, n_components_
        What was chosen. For "blend", the components are those of the PLS space that places the spectra.
    summary_ : Evaluation
        Performance on the cross-validated or set-aside rows.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 30)) + rng.normal(0, 0.1, (200, 30))
    >>> y = X[:, 0] + rng.normal(0, 0.1, 200)
    >>> result = LVIntervalRegressor(method="pls").fit(X, y).predict_interval(X[:5])
    >>> bool(np.all((result.lower < result.prediction) & (result.prediction < result.upper)))
    True
    """

    def __init__(
        self,
        method: str = "auto",
        *,
        n_components: int | None = None,
        intervals: str = "adaptive",
        n_bins: int = 5,
        interval_components: int | None = None,
        level: float = 0.95,
        calibration: str = "cv",
        calibration_size: float = 0.3,
        asymmetric: bool = False,
        target_transform: str | None = None,
        bounds: tuple[float | None, float | None] | str | None = "auto",
        block_size: float | str | None = "auto",
        kernel: str = "auto",
        kernel_width: float | None = None,
        ridge: float | None = None,
        standardize: bool = True,
        preprocessing: str | Sequence[str] | None = None,
        keep: str | Sequence[Range] | None = None,
        drop: str | Sequence[Range] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.method = method
        self.n_components = n_components
        self.intervals = intervals
        self.n_bins = n_bins
        self.interval_components = interval_components
        self.level = level
        self.calibration = calibration
        self.calibration_size = calibration_size
        self.asymmetric = asymmetric
        self.target_transform = target_transform
        self.bounds = bounds
        self.block_size = block_size
        self.kernel = kernel
        self.kernel_width = kernel_width
        self.ridge = ridge
        self.standardize = standardize
        self.preprocessing = preprocessing
        self.keep = keep
        self.drop = drop
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike | Measurements,
        y: ArrayLike | None = None,
        *,
        wavelengths: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        target_name: str | None = None,
        unit: str | None = None,
        sites: ArrayLike | None = None,
        band_names: Sequence[str] | None = None,
        ids: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        crs: Any = None,
        plot_size: ArrayLike | None = None,
        map_area: Any = None,
    ) -> Self:
        """Fit and calibrate on (rows, bands) spectra. Bands that are NaN or constant in every row are left out.

        `X` may be what `measurements` returns, which stands for `y` and for every keyword but `unit`.

        Parameters
        ----------
        wavelengths, fwhm, band_names : (bands,) sequences, optional
            Centres and widths (nm or µm), or names, by which the model finds its bands in any scene. A data frame's
            labels serve as the one or the other.
        groups : (rows,) labels, optional
            Rows that share a label, such as the pixels of one plot, stay together.
        sites : (rows,) labels, optional
            Two or more sites, seasons or sensors. The model is then chosen and calibrated for a new one.
        ids : (rows,) labels, optional
            What to call a row whose measurement looks wrong.
        coordinates, crs : (rows, 2) array and its CRS, optional
            Where the rows lie. Folds are chosen by that, and `zonal_means` needs it for narrow intervals.
        plot_size : float or (rows,) array, optional
            The side, in metres, of a square as large as a plot. Maps then average the spectra over such squares.
        map_area : cubes or paths of scenes, a polygon, or an (n, 2) array of some pixels, optional
            The ground that will be mapped; the last two in the plots' CRS. By default, the plots' own extent.
        target_name, unit : str, optional
            These label the maps.
        """
        if isinstance(X, Measurements):
            given = {name: value for name, value in locals().items() if name not in ("self", "X", "y")}
            X, y, keywords = unpacked(X, y, given, "target_name", "sites", "map_area")
            return self.fit(X, y, **keywords)
        settings = self._settings()
        defaults = LVIntervalRegressor().get_params()
        self.warn_of_idle(name for name, value in defaults.items() if str(getattr(self, name)) != str(value))
        name, labels = str(target_name or getattr(y, "name", None) or "target"), labels_of(X)
        require(y is not None, "LVIntervalRegressor requires y to be passed, but the target y is None.")
        rows, observed, codes = measured_rows(self._validate(X, reset=True), column_or_1d(y, warn=True), groups)
        bands = given_bands(rows.shape[1], labels, wavelengths, fwhm, band_names)
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31))
        plots = Plots.of(len(rows), ids, coordinates, crs)
        if settings.block_size:
            codes = _blocks(plots, settings.block_size, codes)
        layout = layout_of(plots, map_area) if settings.block_size is None else None
        size = PlotSize.of(plot_size, len(rows))
        size = size if size and size.large else None
        data = FieldData(rows, observed, codes, sites, bands, name, unit, labels, plots, size, layout)
        self._adopt(fit_model(settings, data, rng), settings)
        self.model_.calibration.warn_if_unskilled()
        self.model_.calibration.warn_if_too_wide()
        return self

    def calibrate(self, X: ArrayLike | Measurements, y: ArrayLike | None = None, **options: Any) -> Self:
        """Replace the calibration with one on new rows, and keep the regression. See `Model.recalibrated`.

        The level and the other settings of the intervals may have been changed since the fit.
        """
        check_is_fitted(self)
        settings, model = self._settings(), self.model_
        require(
            replace(settings, rule=model.calibration.rule) == self._fitted_settings
            and (settings.rule.method != "adaptive" or model.calibration.rule.method == "adaptive"),
            "Parameters that only a fit can apply have changed since the last one. Call fit(), or set them back.",
        )
        return self._adopt(model.calibrated_on(X, y, options, settings.rule), settings)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The point prediction. As scikit-learn expects, a missing value is an error."""
        check_is_fitted(self)
        rows = self._validate(X)
        result = self.model_.predict_interval(X if labels_of(X) else rows)
        invalid = np.sum(result.flags == Flag.INVALID_BAND)
        require(not invalid, f"{invalid} rows hold NaN or infinity. predict_interval gives NaN for such rows.")
        return result.prediction

    def predict_interval(self, X: ArrayLike, **options: Any) -> Prediction:
        """Predictions with intervals and novelty. See `Model.predict_interval`."""
        check_is_fitted(self)
        if self._settings() != self._fitted_settings:
            warn("Parameters have changed since the fit, and do nothing until the next fit() or calibrate().")
        return self.model_.predict_interval(X, **options)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fitted model to a ``.lvm`` file."""
        check_is_fitted(self)
        self.model_.save(path, overwrite=overwrite)

    def warn_of_idle(self, given: Iterable[str]) -> None:
        """Warn of those `given` parameters that the others leave nothing to do."""
        names = set(given)
        if self.intervals != "binned" and names & {"n_bins", "interval_components"}:
            warn("--bins and --interval-components do nothing without --intervals binned.")
        if self.method in ("pls", "pcr") and names & {"kernel", "kernel_width", "ridge"}:
            warn(f"--kernel, --kernel-width and --ridge do nothing with --method {self.method}.")
        if self.calibration != "split" and "calibration_size" in names:
            warn("--calibration-size does nothing without --calibration split.")

    def _adopt(self, model: Model, settings: Settings) -> Self:
        self.model_, self._fitted_settings = model, settings
        self.method_, self.n_components_ = model.record.method, model.n_components
        self.summary_ = Trial.on_calibration_rows(model).evaluation()
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _validate(self, X: ArrayLike, reset: bool = False) -> np.ndarray:
        try:
            return validate_data(self, unmasked(X), reset=reset, dtype=np.float64, ensure_all_finite=False)
        except ValueError as error:
            raise LVRasterError(str(error)) from error

    def _settings(self) -> Settings:
        rule = IntervalRule(
            self.intervals, float(self.level), bool(self.asymmetric), self.n_bins, self.interval_components
        )
        parsed = {"rule": rule, "standardize": bool(self.standardize), "preprocessing": parse_steps(self.preprocessing)}
        parsed |= {"bounds": _bounds(self.bounds), "block_size": _block_size(self.block_size)}
        parsed |= {
            name: () if (given := getattr(self, name)) is None else parse_ranges(given) for name in ("keep", "drop")
        }
        return pick(Settings, vars(self) | parsed)


def _bounds(bounds: Any) -> tuple[float | None, float | None] | None:
    if bounds is None or (isinstance(bounds, str) and bounds in ("auto", "none")):
        return None if bounds == "auto" else (None, None)
    require(
        isinstance(bounds, Sized) and not isinstance(bounds, str) and len(bounds) == 2,
        f'The bounds are {bounds!r}, but must be a (lower, upper) pair, "auto" or None.',
    )
    lower, upper = (None if bound is None or np.isinf(bound) else float(bound) for bound in bounds)
    return lower, upper


def _block_size(size: Any) -> float | None:
    require(
        size in ("auto", None) or (isinstance(size, Real) and 0 <= float(size) < np.inf),
        f"The block size is {size!r}, but must be auto, a length in metres, or 0 for random folds.",
    )
    return None if size == "auto" else float(size or 0)


def _blocks(plots: Plots, size: float, groups: np.ndarray) -> np.ndarray:
    if plots.coordinates is None:
        raise LVRasterError(f"Blocks of {size:g} m need the rows' positions. Pass `coordinates` to the fit.")
    points = on_plane(plots.coordinates, plots.crs and parse_crs(plots.crs))
    return group_codes(spatial_blocks(points, size, groups=groups), groups.size)

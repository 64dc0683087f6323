"""The report's figures and the quick-look, for notebooks. Importing this module loads matplotlib."""

import xarray as xr
from matplotlib.figure import Figure

from lvraster.evaluation.trial import Trial
from lvraster.mapping.datasets import from_dataset
from lvraster.report.figures import (
    band_importance,
    bin_sweep,
    chance_reliability,
    component_choice,
    coverage_by_level,
    error_against_width,
    method_comparison,
    observed_against_predicted,
    plots_by_fold,
    widths_along_lvs,
)
from lvraster.report.page import render_report
from lvraster.report.quicklook import quicklooks
from lvraster.scenes.dataarray import from_dataarray

__all__ = [
    "Trial",
    "band_importance",
    "bin_sweep",
    "chance_reliability",
    "component_choice",
    "coverage_by_level",
    "error_against_width",
    "method_comparison",
    "observed_against_predicted",
    "plots_by_fold",
    "quicklook",
    "render_report",
    "widths_along_lvs",
]


def quicklook(layers: xr.Dataset, cube: xr.DataArray) -> Figure:
    """Draw `predict_scene`'s layers beside their cube, north up. Thin a large cube before predicting."""
    return quicklooks(from_dataset(layers), from_dataarray(cube), None)[0]

"""Bounds that are inferred from the measurements, and values that miss a bound only by rounding."""

import numpy as np
import pytest

from lvraster import LVIntervalRegressor, LVRasterError, LVRasterWarning, evaluate, load_model, sweep_bins
from tests.builders import write_csv

RNG = np.random.default_rng(0)
X = RNG.uniform(0.1, 0.5, (200, 6))
SIGNAL = 3 * X[:, 0] - 0.4 + RNG.normal(0, 0.08, 200)
COVER = np.clip(SIGNAL, 0, 1)


def fitted(y, **settings):
    return LVIntervalRegressor("pls", **settings).fit(X[:100], y[:100]).model_


@pytest.mark.parametrize(
    ("y", "settings", "bounds"),
    [
        (COVER, {}, [0, 1]),
        (100 * COVER, {}, [0, 100]),
        (0.8 * COVER, {}, [0, None]),
        (np.maximum(SIGNAL, 0), {}, [0, None]),
        (SIGNAL, {}, [None, None]),
        (COVER, {"bounds": None}, [None, None]),
        (COVER, {"bounds": (None, 2)}, [None, 2]),
        (COVER, {"intervals": "binned"}, [None, None]),
        (COVER, {"intervals": "global"}, [None, None]),
    ],
)
def test_which_bounds_are_inferred(y, settings, bounds):
    assert fitted(y, **settings).describe()["bounds"] == bounds


def test_inferred_bounds_act_as_given_ones_but_leave_the_papers_bins_alone():
    inferred, given, without = (fitted(COVER, bounds=bounds) for bounds in ("auto", (0, 1), None))
    np.testing.assert_array_equal(inferred.predict_interval(X).lower, given.predict_interval(X).lower)
    assert inferred.predict_interval(X).lower.min() == 0 > without.predict_interval(X).lower.min()
    ours, exact = (sweep_bins(model, X[100:], COVER[100:], components=[1], bins=[3]) for model in (inferred, without))
    assert ours[1, 3].mean_width == exact[1, 3].mean_width


def test_the_summary_says_so_and_none_undoes_it(run, tmp_path):
    write_csv(tmp_path / "a.csv", X, range(500, 506), cover=COVER)
    command = ["fit", "a.csv", "--target", "cover", "--method", "pls", "--overwrite", "-o", "m.lvm"]
    assert "at least 0 and at most 1, inferred" in run(*command).out
    assert load_model("m.lvm").describe()["bounds_are_inferred"]
    assert "at least" not in run(*command, "--bounds", "none").out
    assert load_model("m.lvm").describe()["bounds"] == [None, None]


@pytest.mark.parametrize("move", ["adapted", "recalibrated"])
def test_new_plots_remove_an_inferred_bound_but_not_a_given_one(move):
    with pytest.warns(LVRasterWarning, match="inferred bound is removed"):
        moved = getattr(fitted(COVER), move)(X[100:], np.maximum(SIGNAL[100:], 0))
    assert moved.describe()["bounds"] == [0, None]
    assert moved.predict_interval(X).upper.max() > 1
    with pytest.raises(LVRasterError, match="outside its bounds"):
        getattr(fitted(COVER, bounds=(0, 1)), move)(X[100:], SIGNAL[100:])


@pytest.mark.parametrize("settings", [{}, {"bounds": (0, 1)}, {"bounds": (0, 1), "target_transform": "sqrt"}])
@pytest.mark.parametrize("slip", [2e-15, 1.2e-7])
def test_rounding_does_not_break_a_bound(settings, slip):
    rounded = COVER + slip * ((COVER == 1) * 1.0 - (COVER == 0))
    model, exact = fitted(rounded, **settings), fitted(COVER, **settings)
    np.testing.assert_array_equal(model.predict_interval(X).upper, exact.predict_interval(X).upper)
    assert evaluate(model, X[100:], rounded[100:]).coverage == evaluate(model, X[100:], COVER[100:]).coverage
    assert model.adapted(X[100:], rounded[100:]).describe()["bounds"] == [0, 1]
    assert model.recalibrated(X[100:], rounded[100:]).describe()["bounds"] == [0, 1]

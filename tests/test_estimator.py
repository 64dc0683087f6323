import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.utils.estimator_checks import check_estimator, parametrize_with_checks

from lvraster import Flag, LVIntervalRegressor, LVRasterError, LVRasterWarning, spatial_blocks
from lvraster.fitting.folds import draw_folds
from tests.builders import NM


@parametrize_with_checks([LVIntervalRegressor("pls", level=0.8), LVIntervalRegressor("kpcr", kernel="rbf", level=0.8)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_at_95_percent_only_checks_with_under_19_rows_fail():
    """These fit on 10 or 15 rows, from which no honest 95 % interval can be made. They pass at 80 %, above."""
    results = check_estimator(LVIntervalRegressor(), on_fail=None)
    failures = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert set(failures) == {
        "check_estimators_nan_inf",
        "check_fit2d_1feature",
        "check_n_features_in_after_fitting",
        "check_regressors_no_decision_function",
    }
    assert all("at least 19" in f"{error}{error.__cause__}" for error in failures.values())


def test_auto_takes_a_kernel_only_where_it_helps():
    rng = np.random.default_rng(0)
    t = rng.normal(size=(200, 3))
    X, noise = t @ rng.normal(size=(3, 20)) + rng.normal(0, 0.01, (200, 20)), rng.normal(0, 0.1, 200)
    straight, curved = (LVIntervalRegressor().fit(X, y + noise) for y in (t.sum(axis=1), t[:, 0] * t[:, 1]))
    assert (straight.method_, straight.n_components_, curved.method_) == ("pls", 3, "kpls")
    assert curved.summary_.r2 > 0.9


def test_nothing_is_tuned_on_the_split_calibration_rows(table):
    X, y = table[0][:120], table[1][:120]
    first = LVIntervalRegressor(calibration="split").fit(X, y).model_
    aside = np.isin(y, first.held_out.observed)
    second = LVIntervalRegressor(calibration="split").fit(X + 0.05 * aside[:, None], y + 40 * aside).model_
    before, after = first.predict_interval(X), second.predict_interval(X)
    assert aside.sum() == 36
    np.testing.assert_array_equal([before.prediction, before.novelty], [after.prediction, after.novelty])
    factor = after.half_width / before.half_width
    assert factor[0] > 1.1
    np.testing.assert_allclose(factor, factor[0])


def test_empty_and_constant_bands_are_left_out(table):
    X, y = table[0].copy(), table[1]
    X[:, 3], X[:, 7] = np.nan, -0.01
    with pytest.warns(LVRasterWarning, match="one value in every row: 560 nm"):
        model = LVIntervalRegressor("pls").fit(X, y, wavelengths=NM)
    np.testing.assert_array_equal(model.model_.wavelengths, np.delete(NM, [3, 7]))
    np.testing.assert_array_equal(model.predict(X), model.model_.predict(np.delete(X, [3, 7], axis=1)))


def test_a_missing_value_empties_only_its_own_row(table, model):
    X = np.ma.masked_array(table[0][:4].copy())
    X[0, 5], X[1, 6], X[2, 7] = np.nan, np.inf, np.ma.masked
    result = model.predict_interval(X)
    assert result.flags.tolist() == [Flag.INVALID_BAND] * 3 + [0]
    assert np.isnan([result.prediction, result.half_width, result.novelty]).tolist() == [[True] * 3 + [False]] * 3


def test_a_data_frame_with_shuffled_columns_is_refused(table):
    frame = pd.DataFrame(table[0], columns=[f"R{nm:g}" for nm in NM])
    model = LVIntervalRegressor("pls").fit(frame, pd.Series(table[1], name="lma"))
    assert model.model_.describe()["target"] == "lma"
    with pytest.raises(LVRasterError, match="order"):
        model.model_.predict_interval(frame.iloc[:, ::-1])


def test_noise_is_reported_as_no_skill(table):
    with pytest.warns(LVRasterWarning, match="no skill"):
        LVIntervalRegressor("pls").fit(table[0], np.random.default_rng(0).normal(size=240))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "forest"}, "auto, pls, pcr"),
        ({"level": 95}, "between 0 and 1"),
        ({"n_components": 0}, "whole number"),
        ({"n_components": 200, "method": "pcr"}, "support a model of only 84"),
        ({"n_bins": 2.5}, "1 to 1000"),
        ({"n_components": 10**7}, "only 239"),
        ({"bounds": (1, 0)}, "below the upper"),
        ({"preprocessing": "savgol:4"}, "odd window"),
        ({"keep": "3000-4000"}, "None of the 84 bands"),
    ],
)
def test_bad_settings_say_what_is_needed(table, options, message):
    with pytest.raises(LVRasterError, match=message):
        LVIntervalRegressor(**options).fit(*table, wavelengths=NM)


def test_a_constant_target_is_refused(table):
    with pytest.raises(LVRasterError, match="constant"):
        LVIntervalRegressor().fit(table[0], np.ones(240))


@given(st.lists(st.integers(0, 30), min_size=2, max_size=80), st.integers(0, 99))
def test_folds_partition_rows_and_keep_groups_whole(labels, seed):
    groups = np.array(labels)
    folds = draw_folds(groups, 10, np.random.default_rng(seed))
    assert np.all(np.sum(folds, axis=0) == 1)
    assert all(fold.any() and not set(groups[fold]) & set(groups[~fold]) for fold in folds)


def test_a_plot_across_a_block_edge_stays_whole():
    blocks = spatial_blocks([[95, 0], [103, 0], [10, 0], [150, 0]], 100, groups=["a", "a", "b", "c"])
    assert blocks.tolist() == [0, 0, 0, 1]

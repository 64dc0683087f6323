import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator, parametrize_with_checks

from lvraster import Flag, LVIntervalRegressor, LVRasterError, LVRasterWarning, evaluate, spatial_blocks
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
    leaders = [model.model_.regression.blend.members[0] for model in (straight, curved)]
    assert (straight.n_components_, [member.landmarks is None for member in leaders]) == (3, [True, False])
    named = LVIntervalRegressor(n_components=8).fit(X, t[:, 0] * t[:, 1] + noise)
    assert (named.method_, named.n_components_) == ("kpls", 8)
    assert curved.summary_.r2 > 0.9


def test_nothing_is_tuned_on_the_split_calibration_rows(table):
    X, y = table[0][:120], table[1][:120]
    first = LVIntervalRegressor(calibration="split", bounds=None).fit(X, y).model_
    aside = np.isin(y, first.calibration.evidence.rows.observed)
    second = (
        LVIntervalRegressor(calibration="split", bounds=None).fit(X + 0.002 * aside[:, None], y + 40 * aside).model_
    )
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


@pytest.mark.parametrize("label", [float, "R{:g}".format, lambda nm: nm / 1000])
def test_a_data_frames_labels_are_its_wavelengths(table, label):
    frame = pd.DataFrame(table[0], columns=[label(nm) for nm in NM], index=np.arange(240) + 7)
    model = LVIntervalRegressor("pls", n_components=4).fit(frame, pd.Series(table[1], name="lma"))
    assert model.model_.describe()["target"] == "lma"
    np.testing.assert_allclose(model.model_.wavelengths, NM)
    shuffled = model.predict_interval(frame.iloc[:, ::-1]).to_dataframe(frame.index)
    np.testing.assert_allclose(shuffled.prediction, model.model_.predict(table[0]))
    assert (shuffled.index[0], list(shuffled)[-2:]) == (7, ["novelty", "flags"])


@pytest.mark.parametrize("labels", [[str(int(nm)) for nm in NM], [f"band_{n}" for n in range(300, 384)]])
def test_the_columns_of_the_fit_are_its_bands_whatever_their_labels_say(table, labels):
    frame = pd.DataFrame(table[0], columns=labels)
    model = LVIntervalRegressor("pls", n_components=4).fit(frame, table[1], wavelengths=NM + 0.8).model_
    np.testing.assert_allclose(model.predict(frame), model.predict(table[0]))


@pytest.mark.parametrize(("step", "groups"), [(14, None), (1, np.arange(100) // 2)])
def test_copied_rows_count_once_with_few_bands_or_other_groups(table, step, groups):
    X, y = np.tile(table[0][:50, ::step], (2, 1)), np.tile(table[1][:50], 2)
    with pytest.warns(LVRasterWarning, match="repeat another"):
        model = LVIntervalRegressor("pls", n_components=3).fit(X, y, groups=groups)
    assert model.summary_.n_groups == (50 if groups is None else 25)


def test_a_row_of_fill_is_named(table):
    with pytest.warns(LVRasterWarning, match="spectrum of row 1 has one value"):
        LVIntervalRegressor("pls", n_components=3).fit(table[0] * (np.arange(240) > 0)[:, None], table[1])


def test_predict_follows_numeric_labels_too(table):
    frame = pd.DataFrame(table[0], columns=NM)
    model = LVIntervalRegressor("pls", n_components=4).fit(frame, table[1])
    np.testing.assert_allclose(model.predict(frame.iloc[:, ::-1]), model.predict(frame))


def test_named_columns_are_found_by_name_and_others_are_refused(table):
    frame = pd.DataFrame(table[0][:, ::21], columns=["blue", "red", "nir", "swir"])
    model = LVIntervalRegressor("pls", n_components=2).fit(frame, table[1]).model_
    np.testing.assert_allclose(model.predict(frame.iloc[:, ::-1]), model.predict(frame))
    with pytest.raises(LVRasterError, match="swir"):
        model.predict(frame.rename(columns={"swir": "green"}))
    unnamed = LVIntervalRegressor("pls", n_components=2).fit(pd.DataFrame(frame.values), table[1]).model_
    with pytest.raises(LVRasterError, match="order"):
        unnamed.predict(pd.DataFrame(frame.values).iloc[:, ::-1])


def test_no_changed_parameter_is_ignored(table):
    X, y = table
    model = LVIntervalRegressor("pls", n_components=4).fit(X[:200], y[:200]).set_params(level=0.8)
    with pytest.warns(LVRasterWarning, match="changed since the fit"):
        model.predict_interval(X)
    assert model.calibrate(X[230:], y[230:]).model_.level == 0.8
    with pytest.raises(LVRasterError, match="Call fit"):
        model.set_params(n_components=3).calibrate(X[200:], y[200:])
    with pytest.warns(LVRasterWarning, match="do nothing without --intervals binned"):
        LVIntervalRegressor("pls", n_components=4, n_bins=3).fit(X, y)


def test_a_search_is_unwrapped_and_a_pipeline_is_pointed_to_preprocessing(table):
    (X, y), pls = table, LVIntervalRegressor("pls", n_components=3)
    search = GridSearchCV(make_pipeline(pls), {"lvintervalregressor__level": [0.9]}, cv=2).fit(X[:200], y[:200])
    assert evaluate(search, X[200:], y[200:]).level == 0.9
    pipeline = make_pipeline(StandardScaler(), pls).fit(X[:200], y[:200])
    for model in (pipeline, pipeline[-1]):
        with pytest.raises(LVRasterError, match="preprocessing="):
            evaluate(model, X[200:], y[200:])


def test_ungrouped_pixels_of_plots_are_noticed(table):
    X, y = (values[:25].repeat(8, axis=0) for values in table)
    X = X + np.random.default_rng(0).normal(0, 3e-4, X.shape)
    with pytest.warns(LVRasterWarning, match="pixels of one plot"):
        LVIntervalRegressor("pls", n_components=4).fit(X, y)
    with warnings.catch_warnings(action="error"):
        LVIntervalRegressor("pls", n_components=4).fit(table[0], table[1].round(-1))


@pytest.mark.parametrize("stored", [10, 100, 1000, 10_000])
def test_following_the_advice_on_scale_gives_the_right_result(table, model, stored):
    with pytest.warns(LVRasterWarning, match="--input-scale") as said:
        model.predict(table[0] * stored)
    advised = float(re.search(r"--input-scale (\S+)", str(said[0].message))[1])
    np.testing.assert_allclose(model.predict(table[0] * stored, input_scale=advised), model.predict(table[0]))


def test_noise_is_reported_as_no_skill(table):
    with pytest.warns(LVRasterWarning, match="no skill"):
        model = LVIntervalRegressor("pls").fit(table[0], np.random.default_rng(0).normal(size=240))
    facts = model.model_.describe()
    assert (facts["has_skill"], facts["rmse"], facts["r2"]) == (False, model.summary_.rmse, model.summary_.r2)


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

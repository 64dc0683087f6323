"""Looking into a fit, several targets and models at once, and other levels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.cross_decomposition import PLSRegression

from lvraster import (
    LVIntervalRegressor,
    LVRasterWarning,
    band_coefficients,
    held_out_rows,
    import_model,
    load_model,
    open_scene,
    predict_batch,
    predict_scene,
)
from lvraster.plots import Trial
from tests.builders import NM, expected_map, read_map, write_csv


def test_a_mistyped_value_is_named_marked_and_kept(run, table, tmp_path):
    X, y = table[0][:100], table[1][:100].copy()
    y[41] *= 10
    write_csv(tmp_path / "a.csv", X, plot=[f"P{n}" for n in range(100)], lma=y)
    said = run("fit", "a.csv", "--target", "lma", "-o", "m.lvm", "--report", "r.html", "--residuals", "r.csv").err
    assert f"P41 ({y[41]:.4g}, predicted" in said
    assert "the place of P41.</strong>" in (tmp_path / "r.html").read_text()
    rows = pd.read_csv(tmp_path / "r.csv")
    assert (len(rows), rows.id[rows.suspect == 1].tolist()) == (100, ["P41"])
    np.testing.assert_allclose([rows.observed, rows.error], [y, rows.prediction - y], atol=1e-5)


def test_adapting_and_calibrating_name_one_too_and_honest_rows_are_left_alone(model, table):
    X, y = table[0][:30] + 1e-4, table[1][:30].copy()
    with warnings.catch_warnings(action="error"):
        LVIntervalRegressor("pls").fit(*table).model_.adapted(X[:6], y[:6])
    y[2] *= 10
    for move, count in ((model.adapted, 6), (model.recalibrated, 30)):
        with pytest.warns(LVRasterWarning, match=r"predict at row 3 \([^)]*\)\. "):
            move(X[:count], y[:count])


def test_a_suspect_that_only_the_regression_saw_is_in_the_report(table):
    X, y = table[0][:100], table[1][:100].copy()
    estimator = LVIntervalRegressor("pls", n_components=4, calibration="split")
    row = np.flatnonzero(~np.isin(y, held_out_rows(estimator.fit(X, y)).observed))[0]
    y[row] *= 10
    assert Trial.on_calibration_rows(estimator.fit(X, y)).suspects() == [f"row {row + 1}"]


def test_held_out_rows_are_those_of_the_summary(table):
    fitted = LVIntervalRegressor("pls", n_components=3).fit(*table, sites=np.arange(240) % 3)
    rows = held_out_rows(fitted)
    assert np.sqrt(np.mean(rows.error**2)) == pytest.approx(fitted.summary_.rmse)
    assert rows.observed.between(rows.lower, rows.upper).mean() == fitted.summary_.coverage
    assert (rows.site[:3].tolist(), list(rows)[-4:]) == (["0", "1", "2"], ["suspect", "score_1", "score_2", "score_3"])


def test_coefficients_and_vip_agree_with_scikit_learn(model, table):
    pls, found = PLSRegression(6).fit(*table), band_coefficients(model)
    explained = np.sum(pls.x_scores_**2, axis=0) * pls.y_loadings_[0] ** 2
    np.testing.assert_allclose(found.vip[1:], np.sqrt(84 * pls.x_weights_**2 @ explained / explained.sum()))
    np.testing.assert_allclose(found.coefficient, [pls.predict(np.zeros((1, 84)))[0], *pls.coef_[0]], rtol=1e-6)


def test_written_coefficients_reproduce_the_model(run, table, tmp_path):
    write_csv(tmp_path / "a.csv", table[0], lma=table[1])
    run("fit", "a.csv", "--target", "lma", "--method", "pcr", "-o", "m.lvm", "--coefficients", "c.csv")
    again = import_model(tmp_path / "c.csv", target="coefficient").predict(table[0], wavelengths=NM)
    np.testing.assert_allclose(again, load_model(tmp_path / "m.lvm").predict(table[0]), atol=1e-4)


def test_a_kernel_model_has_mean_slopes_and_no_vip(table):
    nearly_linear = LVIntervalRegressor("kpls", kernel="rbf", kernel_width=3000.0, ridge=0, n_components=4)
    found = band_coefficients(nearly_linear.fit(*table))
    assert list(found) == ["band", "coefficient", "standardised"]
    np.testing.assert_allclose(found.coefficient, PLSRegression(4).fit(*table).coef_[0], atol=0.5)


def test_several_targets_give_the_models_of_separate_fits(run, table, tmp_path):
    X, y = table[0][:60], table[1][:60]
    write_csv(tmp_path / "a.csv", X, **{"lma": y, "N %": np.r_[np.nan, X[1:, 20]]})
    fit = ("fit", "a.csv", "--method", "pls")
    both = (*fit, "--target", "lma", "--target", "N %", "--unit", "g/m2", "--unit", "%")
    assert "must be a folder" in run(*both, "-o", "m.lvm", status=1).err
    assert "'other'" in run(*fit, "--target", "lma", "--target", "other", "-o", "models", status=1).err
    assert not (tmp_path / "models").exists()
    run(*both, "-o", "models", "--residuals", "r.csv")
    assert [len(pd.read_csv(tmp_path / name)) for name in ("r_lma.csv", "r_N_%.csv")] == [60, 59]
    for name, unit, file in (("lma", "g/m2", "lma"), ("N %", "%", "N_%")):
        run(*fit, "--target", name, "--unit", unit, "-o", "one.lvm", "--overwrite")
        assert (tmp_path / f"models/{file}.lvm").read_bytes() == (tmp_path / "one.lvm").read_bytes()


def test_several_models_on_a_table_give_one_csv(run, model, model_file, table, tmp_path):
    write_csv(tmp_path / "a.csv", table[0][:9], other_upper=np.arange(9))
    other = model.adapted(table[0][:5] + 1e-3, table[1][:5] + 50)
    other.save(tmp_path / "other.lvm")
    run("predict", "a.csv", "-m", model_file, "-m", "other.lvm", "-o", "out.csv")
    found = pd.read_csv(tmp_path / "out.csv")
    assert (list(found)[:2], found.shape) == (["input_other_upper", "lma_prediction"], (9, 11))
    expected = [m.predict_interval(table[0][:9]).upper for m in (model, other)]
    np.testing.assert_allclose([found.lma_upper, found.other_upper], expected, rtol=1e-4)


def test_another_level_is_that_of_a_fit_at_that_level(run, model, model_file, table, scene, values, tmp_path):
    refit = LVIntervalRegressor("pls", n_components=6, level=0.8).fit(*table, wavelengths=NM).model_
    run("predict", scene, "-m", model_file, "-o", "m.tif", "--level", 0.8)
    np.testing.assert_allclose(read_map(tmp_path / "m.tif")[0], expected_map(refit, values), rtol=1e-5)
    layers = predict_scene(model, open_scene(scene), level=0.8)
    assert (layers.level, layers.model_sha256) == (0.8, model.sha256)
    assert "at least 999" in run("predict", scene, "-m", model_file, "-o", "n.tif", "--level", 0.999, status=1).err
    for level in (0.95, 0.8):
        assert predict_batch({"m": model}, [scene], tmp_path / "maps", level=level)["done"] == 1

"""Taking a model to a new site with a few plots."""

import json
from dataclasses import astuple

import numpy as np
import pytest
from scipy import stats

from lvraster import LVIntervalRegressor, LVRasterError, LVRasterWarning, evaluate, load_model
from lvraster.intervals.line import fit_line
from lvraster.plots import Trial, render_report
from sample_scenes import optics
from sample_scenes.landscape import field_table
from tests.builders import NM, ROOT, expected_map, read_map, write_csv


@pytest.fixture(scope="module")
def site():
    """Hazier spectra, and a laboratory that reads 20 % high, plus 25."""
    X, y = field_table(600, NM, seed=1)
    return X + 0.02 * (NM / 400) ** -2, 1.2 * y + 25


def draws(model, X, y, count, repeats=30):
    rng = np.random.default_rng(0)
    for _ in range(repeats):
        plots, others = np.split(rng.permutation(len(y)), [count])
        yield evaluate(model.adapted(X[plots], y[plots]), X[others], y[others])


def test_with_no_prior_and_no_lever_it_is_students_prediction_interval():
    y = np.array([3.0, 5, 4, 9, 4])
    line = fit_line(np.zeros(5), y, np.ones(5), np.ones(5), None)
    assert (line.offset, line.freedom) == pytest.approx((5, 2 / (2 / 4 + 1.5 / 5)))
    assert line.deviation(np.zeros(1), np.ones(1)) == pytest.approx(y.std(ddof=1) * np.sqrt(1 + 1 / 5), rel=1e-5)


def test_with_many_plots_it_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    estimate, spread = rng.normal(50, 10, 3000), rng.uniform(0.5, 2, 3000)
    y = 0.7 * estimate + 30 + rng.normal(0, 3 * spread)
    line = fit_line(estimate, y, spread, np.ones(3000), 2.0)
    expected = np.polyval(np.polyfit(estimate, y, 1, w=1 / spread), [20, 80])
    np.testing.assert_allclose(line.correct(np.array([20, 80])), expected, atol=0.01)
    np.testing.assert_allclose(line.undo(line.correct(estimate)), estimate)
    assert line.noise == pytest.approx(3, rel=0.03)


def test_its_own_training_plots_do_not_pass_for_a_better_model():
    (X, y), fresh = field_table(80, NM), field_table(1000, NM, seed=1)
    model = LVIntervalRegressor("pls", n_components=25).fit(X, y, wavelengths=NM).model_
    with pytest.warns(LVRasterWarning, match="80 of these 80 spectra"):
        adapted = model.adapted(X, y)
    assert evaluate(adapted, *fresh).coverage > evaluate(model, *fresh).coverage - 0.05


@pytest.mark.parametrize("count", [3, 5, 20])
def test_a_few_plots_remove_the_bias_and_intervals_hold(model, site, count):
    before, after = evaluate(model, *site), list(draws(model, *site, count))
    assert before.coverage < 0.5
    assert np.mean([result.coverage for result in after]) > 0.93
    assert np.mean([result.interval_score for result in after]) < before.interval_score / 3
    assert np.mean([result.rmse for result in after]) < before.rmse / 2


def test_with_no_shift_it_costs_little(model):
    X, y = field_table(600, NM, seed=1)
    assert np.mean([r.interval_score for r in draws(model, X, y, 10)]) < 1.2 * evaluate(model, X, y).interval_score


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "pcr", "intervals": "binned", "n_components": 6},
        {"method": "kpls", "kernel": "rbf", "n_components": 6, "intervals": "global", "asymmetric": True},
        {"method": "pls", "target_transform": "log", "bounds": (0, 400), "calibration": "split"},
    ],
)
def test_every_method_adapts_knows_the_site_and_still_widens_for_a_cloud(table, site, options, tmp_path):
    model, (X, y) = LVIntervalRegressor(**options).fit(table[0][:130], table[1][:130]).model_, site
    model.adapted(X[:10], y[:10]).save(tmp_path / "m.lvm")
    local = load_model(tmp_path / "m.lvm")
    np.testing.assert_array_equal(*(astuple(m.predict_interval(X)) for m in (local, model.adapted(X[:10], y[:10]))))
    ordinary, cloud = local.predict_interval(X), local.predict_interval([optics.cloud(NM)])
    assert ordinary.novelty[:10].max() <= 1
    assert np.mean(ordinary.novelty > 1) < 0.05 < np.mean(model.predict_interval(X).novelty > 1)
    assert cloud.novelty[0] > 1
    assert cloud.half_width[0] > 2 * np.median(ordinary.half_width)
    assert cloud.upper[0] <= options.get("bounds", (0, np.inf))[1]
    assert evaluate(local, X[10:], y[10:]).coverage > 0.8


@pytest.mark.parametrize("path", sorted((ROOT / "tests/fixtures").glob("format1*.lvm")), ids=lambda path: path.stem)
def test_format_1_adapts(path):
    model = load_model(path)
    X = field_table(40, model.input.bands.wavelengths)[0] + 0.001
    local = model.adapted(X[:5], model.predict(X[:5]) + 80)
    assert np.median(local.predict(X) - model.predict(X)) == pytest.approx(80, abs=12)


def test_repeating_pools_the_plots_and_counts_none_twice(model, site):
    X, y = site
    once = model.adapted(X[:12], y[:12])
    mistyped = np.r_[y[:7], 10 * y[7]]
    with pytest.warns(LVRasterWarning, match="pooled with 4"):
        twice = model.adapted(X[:8], mistyped).adapted(X[4:12].astype("f4"), y[4:12])
    with pytest.warns(LVRasterWarning, match="12 rows repeat"):
        doubled = model.adapted(np.tile(X[:12], (2, 1)), np.tile(y[:12], 2))
    for other in (twice, doubled, once.adapted(X[:12], y[:12])):
        assert "on 12 local plots" in other.promise
        np.testing.assert_allclose(astuple(other.predict_interval(X)), astuple(once.predict_interval(X)), rtol=1e-3)


def test_a_plot_is_recognised_when_rounded_or_by_its_id_and_value(model, site):
    (X, y), ids = (values[:5] for values in site), list("abcde")
    local = model.adapted(X, y, ids=ids)
    for again in (local.adapted(X.round(4), y + 1), local.adapted(X * 1.01, y, ids=ids)):
        assert "on 5 local plots" in again.promise


def test_repeated_scans_do_not_shrink_what_is_known(model, site):
    X, y = (np.tile(values[:6].T, 2).T for values in site)
    local = model.adapted(X + np.random.default_rng(0).normal(0, 5e-4, X.shape), y)
    assert np.mean(local.predict_interval(site[0]).novelty > 1) < 0.4


def test_a_cloudy_plot_does_not_make_clouds_known(model, site):
    X, y = site[0][:10].copy(), site[1][:10]
    X[3] = optics.cloud(NM)
    with pytest.warns(LVRasterWarning, match="spectrum of row 4 is far stranger"):
        local = model.adapted(X, y)
    assert local.predict_interval([0.95 * optics.cloud(NM)]).novelty[0] > 5


@pytest.mark.parametrize(("change", "count"), [(lambda y: y / 10, 6), (lambda y: 10 * y, 6), (lambda y: 250 - y, 60)])
def test_another_unit_or_quantity_is_pointed_out(model, site, change, count):
    X, y = site[0], change(site[1])
    with pytest.warns(LVRasterWarning, match=r"Check that --target is lma \(g/m2\)"):
        local = model.adapted(X[:count], y[:count])
    assert evaluate(local, X[count:], y[count:]).coverage > 0.8


def test_calibrating_first_does_not_widen_an_adaptation(model, site):
    X, y = site
    direct, roundabout = (m.adapted(X[30:50], y[30:50]) for m in (model, model.recalibrated(X[:30], y[:30])))
    assert evaluate(roundabout, X[50:], y[50:]).mean_width < 1.3 * evaluate(direct, X[50:], y[50:]).mean_width


def test_pixels_of_a_plot_count_once(model, site):
    X, y = (values[:4].repeat(10, axis=0) for values in site)
    X = X + np.random.default_rng(0).normal(0, 1e-4, X.shape)
    grouped, plain = model.adapted(X, y, groups=np.arange(40) // 10), model.adapted(X[::10], y[::10])
    np.testing.assert_allclose(*(m.predict_interval(site[0]).half_width.mean() for m in (grouped, plain)), rtol=0.03)
    with pytest.raises(LVRasterError, match=r"Found 2 independent .* at least 3"):
        model.adapted(X[:20], y[:20], groups=np.arange(20) // 10)


def test_plots_that_the_model_has_seen_void_the_promise(model, table, site):
    with pytest.warns(LVRasterWarning, match="5 of these 5 spectra"):
        assert model.adapted(table[0][:5], table[1][:5]).promise.startswith("No guarantee")
    local = model.adapted(site[0][:5], site[1][:5])
    with pytest.warns(LVRasterWarning, match="5 of these 30 spectra"):
        evaluate(local, site[0][:30], site[1][:30])


def test_an_adapted_model_changes_level_and_can_be_calibrated(model, site):
    X, y = site
    local = model.adapted(X[:5], y[:5])
    wide, usual = (
        result.upper - result.prediction
        for result in (local.at_level(0.99).predict_interval(X), local.predict_interval(X))
    )
    ratio = wide / usual
    np.testing.assert_allclose(ratio, np.divide(*stats.t.ppf([0.995, 0.975], local.adaptation.line.freedom)))
    sure = local.recalibrated(X[5:205], y[5:205])
    np.testing.assert_array_equal(sure.predict(X), local.predict(X))
    assert sure.promise.startswith("Guaranteed")
    assert evaluate(sure, X[205:], y[205:]).coverage == pytest.approx(0.95, abs=0.04)
    assert "local plots" in render_report(Trial.on_new_rows(local, X[205:], y[205:]))


def test_the_command_line(run, model_file, model, site, scene, values, tmp_path):
    X, y = site
    write_csv(tmp_path / "few.csv", X[:6], lma=y[:6])
    assert (
        "`lvraster adapt` needs only three"
        in run("calibrate", "few.csv", "-m", model_file, "-o", "c.lvm", status=1).err
    )
    said = run("adapt", "few.csv", "-m", model_file, "-o", "new.lvm", "--report", "r.html")
    before, after = map(float, next(line for line in said.out.splitlines() if line.startswith("bias")).split()[1:])
    assert before == pytest.approx(np.mean(model.predict(X[:6]) - y[:6]), rel=0.01)
    assert abs(after) < abs(before) / 5
    assert "Adapted on 6 local plots" in said.out
    assert "lvraster calibrate" in said.err
    assert "6 local plots" in (tmp_path / "r.html").read_text()
    assert "Adapted" in json.loads(run("predict", scene, "-m", "new.lvm", "-o", "m.tif", "--json").out)["promise"]
    np.testing.assert_allclose(
        read_map(tmp_path / "m.tif")[0], expected_map(load_model(tmp_path / "new.lvm"), values), rtol=1e-5
    )
    write_csv(tmp_path / "many.csv", X[:30], lma=y[:30])
    assert "`lvraster adapt` removes it" in run("calibrate", "many.csv", "-m", model_file, "-o", "c.lvm").err

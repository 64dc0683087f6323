"""Folds that match the map, on simulated ground whose errors are shared between neighbours."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from scipy.ndimage import gaussian_filter

from lvraster import (
    LVIntervalRegressor,
    LVRasterError,
    LVRasterWarning,
    evaluate,
    extract,
    load_model,
    measurements,
    open_scene,
    plots,
    read_table,
)
from tests.builders import UTM, write_csv, write_geojson, write_geotiff

SIDE, NM = 120, np.linspace(500, 900, 12)
POINTS = np.column_stack(UTM @ (np.indices((SIDE, SIDE))[::-1].reshape(2, -1) + 0.5))


def ground(seed):
    """The spectra also tell where a pixel lies, so a flexible model can learn each cluster's own error."""
    rng = np.random.default_rng(seed)
    fields = gaussian_filter(rng.normal(size=(8, SIDE, SIDE)), (0, 5, 5), mode="wrap").reshape(8, -1)
    fields /= fields.std(axis=1, keepdims=True)
    seen = np.vstack([rng.normal(size=SIDE**2), fields[1:]])
    X = 0.3 + 0.01 * seen.T @ rng.normal(size=(8, NM.size)) + rng.normal(0, 2e-4, (SIDE**2, NM.size))
    return X, 20 + 3 * seen[0] + fields[0] + rng.normal(0, 0.2, SIDE**2)


def clustered(count=12, each=10, seed=0):
    rng = np.random.default_rng(seed)
    around = (np.argsort(np.hypot(*(POINTS - centre).T))[:20] for centre in rng.choice(POINTS, count))
    return np.unique([rng.choice(pixels, each, replace=False) for pixels in around])


X, Y = ground(0)
CLUSTERED, SPREAD = clustered(), np.random.default_rng(1).choice(SIDE**2, 120, replace=False)


def fit(rows, *, points=POINTS, crs=32633, settings=None, **keywords):
    estimator = LVIntervalRegressor(**{"method": "pls"} | (settings or {}))
    return estimator.fit(X[rows], Y[rows], coordinates=points[rows], crs=crs, **keywords).model_


@pytest.fixture
def files(tmp_path):
    write_geotiff(tmp_path / "scene.tif", X.T.reshape(-1, SIDE, SIDE).astype("f4"), NM)
    columns = {"v": Y[CLUSTERED].tolist(), "pair": (np.arange(CLUSTERED.size) // 2).tolist()}
    columns["season"] = ["may", "june"] * (CLUSTERED.size // 2) + ["may"]
    write_geojson(tmp_path / "plots.geojson", shapely.points(POINTS[CLUSTERED]), **columns)
    return ["scene.tif", "--reference", "plots.geojson", "--target", "v"]


def test_clustered_plots_cover_the_map_and_state_its_error():
    found = []
    for seed in range(4):
        (spectra, truth), rows = ground(seed), clustered(seed=seed)
        for block_size in ("auto", None):
            fitted = LVIntervalRegressor(block_size=block_size)
            fitted.fit(spectra[rows], truth[rows], coordinates=POINTS[rows], map_area=POINTS)
            with pytest.warns(LVRasterWarning, match="fitted on"):
                result = evaluate(fitted, spectra[::5], truth[::5])
            found.append((result.coverage, fitted.summary_.rmse / result.rmse))
    (coverage, stated), (at_random, stated_at_random) = np.reshape(found, (4, 2, 2)).mean(axis=0)
    assert coverage > 0.92 > at_random
    assert stated_at_random < 0.5
    assert 0.75 < stated < 1.3


@pytest.mark.parametrize("seed", range(5))
def test_spread_plots_keep_the_folds_that_they_would_have_without_positions(seed):
    rows = np.random.default_rng(seed).choice(SIDE**2, 30 + 30 * seed, replace=False)
    placed, unplaced = fit(rows, map_area=POINTS), LVIntervalRegressor("pls").fit(X[rows], Y[rows])
    np.testing.assert_array_equal(placed.predict_interval(X[:50]).upper, unplaced.predict_interval(X[:50]).upper)
    assert "Folds are random, since a typical place in the map lies" in placed.promise
    assert "no positions" in unplaced.model_.promise


def test_the_clusters_that_were_laid_out_are_found():
    corners = np.array([(row, column) for row in (10, 55, 100) for column in (10, 55, 100)])
    rows = (corners @ (SIDE, 1))[:, None] + np.ravel_multi_index(np.indices((3, 3)).reshape(2, -1), (SIDE, SIDE))
    model = fit(rows.ravel())
    # A step down to nine must be a tenth better, so one cluster may stay cut in two.
    assert np.sum(model.calibration.folds.plots[:, 2].reshape(9, 9).std(axis=1) == 0) >= 8
    assert model.describe()["n_clusters"] in (9, 10)
    assert "uncertain" in fit(rows[:5].ravel()).promise


def test_the_map_decides():
    """Plots that fill one corner are spread over their own extent, and a cluster within the whole scene."""
    rows = np.random.default_rng(0).choice(np.arange(SIDE**2).reshape(SIDE, SIDE)[:30, :30].ravel(), 80, replace=False)
    assert fit(rows).describe()["calibration"] == "cv"
    assert fit(rows, map_area=POINTS).describe()["calibration"] == "spatial"
    assert fit(rows, map_area=shapely.multipoints(POINTS).envelope).describe()["calibration"] == "spatial"
    far = fit(rows, map_area=POINTS + 1e5)
    assert far.describe()["n_clusters"] < 10
    assert "No folds reach as far" in far.promise


def test_the_ground_between_distant_regions_is_no_part_of_the_extent():
    points = POINTS + np.outer(np.arange(SIDE**2) % 2, (0, 9e5))
    assert fit(SPREAD, points=points).describe()["calibration"] == "cv"
    assert fit(SPREAD, points=POINTS + (points - POINTS) / 20).describe()["calibration"] == "spatial"


def test_masks_shape_the_map(tmp_path):
    rows = np.random.default_rng(0).choice(np.arange(SIDE**2).reshape(SIDE, SIDE)[:30, :30].ravel(), 80, replace=False)
    scene, mask = write_geotiff(tmp_path / "s.tif", X.T.reshape(-1, SIDE, SIDE), NM), np.ones((1, SIDE, SIDE), "u1")
    mask[:, :30, :30] = 0
    masked = open_scene(scene, mask=write_geotiff(tmp_path / "m.tif", mask))
    assert [fit(rows, map_area=area).describe()["calibration"] for area in (scene, masked)] == ["spatial", "cv"]


def test_degrees_across_180_give_the_folds_that_they_give_elsewhere():
    degrees = (POINTS - POINTS.mean(axis=0)) / 111_195
    here = fit(CLUSTERED, points=degrees, crs=4326)
    across = fit(CLUSTERED, points=(degrees + np.array([360, 180])) % 360 - 180, crs=4326)
    assert across.promise == here.promise
    assert "spatial clusters" in here.promise
    assert np.ptp(plots.plots_by_fold(plots.Trial.on_calibration_rows(across)).axes[0].get_xlim()) < 1


def test_every_output_says_which_folds(run, files, tmp_path):
    summary = run("fit", *files, "-o", "m.lvm", "--report", "r.html").out
    run("predict", "scene.tif", "-m", "m.lvm", "-o", "map.tif")
    with rasterio.open("map.tif") as dataset:
        promise = dataset.tags()["promise"]
    for text in (summary, run("info", "m.lvm").out, (tmp_path / "r.html").read_text(), promise):
        assert "spatial clusters of plots, since a typical place in the map lies" in text
    assert "Plots by fold" in (tmp_path / "r.html").read_text()
    rows = measurements(extract("scene.tif", "plots.geojson"), "v")
    assert LVIntervalRegressor().fit(rows).model_.sha256 == load_model("m.lvm").sha256


@pytest.mark.parametrize(
    ("options", "calibration", "words"),
    [
        (["--block-size", "0"], "cv", "random, as was asked"),
        (["--block-size", "60"], "cv", "blocks of 60 m"),
        (["--block-size", "auto", "--group", "pair"], "spatial", "spatial clusters"),
        (["--site", "season"], "sites", "spatial clusters"),
        (["--calibration", "split"], "split", "Guaranteed"),
        (["--intervals", "binned"], "spatial", "No guarantee"),
        (["--intervals", "global", "--asymmetric"], "spatial", "spatial clusters"),
    ],
)
def test_folds_go_with_other_options(run, files, options, calibration, words):
    run("fit", *files, "--method", "pls", *options, "-o", "m.lvm", "--residuals", "r.csv")
    facts = json.loads(run("info", "m.lvm", "--json").out)
    assert facts["calibration"] == calibration
    assert words in facts["promise"]


def test_clusters_never_narrow_a_split():
    plain, widened = (fit(CLUSTERED, settings={"calibration": "split", "block_size": size}) for size in (0, "auto"))
    evidence, calibration = widened.calibration.evidence, widened.calibration
    assert evidence.rows.observed.tolist() == plain.calibration.evidence.rows.observed.tolist()
    assert calibration.widths.above >= calibration.under(calibration.rule, evidence.within).widths.above


def test_new_plots_replace_the_clusters_only_if_they_lie_elsewhere():
    model, beside = fit(CLUSTERED), np.setdiff1d(CLUSTERED + 1, CLUSTERED)
    elsewhere = np.setdiff1d(SPREAD, CLUSTERED)
    near, far = (model.recalibrated(X[r], Y[r], coordinates=POINTS[r], crs=32633) for r in (beside, elsewhere))
    assert "Widened where needed" in near.promise
    assert "Folds" not in far.promise
    assert "Folds" not in model.adapted(X[elsewhere[:8]], Y[elsewhere[:8]]).promise


@pytest.mark.filterwarnings("ignore::lvraster.LVRasterWarning")
@pytest.mark.parametrize("seed", range(12))
def test_positions_never_make_a_fit_refuse(seed):
    rng = np.random.default_rng(seed)
    count, places = rng.integers(25, 45), rng.integers(1, [4, 25][seed % 2])
    points = rng.normal(0, 1e3, (places, 2))[rng.integers(places, size=count)]
    points += rng.normal(0, [0, 0, 1][seed % 3], points.shape) * (1, seed % 4 > 0)
    settings = [{}, {"method": "pls", "n_components": 11}, {"calibration": "split", "calibration_size": 19}][seed // 4]
    result = LVIntervalRegressor(**settings).fit(X[SPREAD[:count]], Y[SPREAD[:count]], coordinates=points).summary_
    assert np.isfinite([result.rmse, result.mean_width]).all()


@pytest.mark.parametrize("n_bands", [2, 6, 12])
def test_rows_from_one_pixel_are_one_plot_with_any_number_of_bands(n_bands):
    rows = SPREAD[:40].repeat(5)
    with pytest.warns(LVRasterWarning, match="160 rows repeat"):
        fitted = LVIntervalRegressor("pls").fit(X[rows, :n_bands], Y[rows] + np.arange(200) % 5 / 100)
    assert fitted.summary_.n_groups == 40


def test_rows_from_one_position_are_one_plot():
    with pytest.warns(LVRasterWarning, match="80 rows repeat"):
        fitted = LVIntervalRegressor("pls").fit(X[SPREAD], Y[SPREAD], coordinates=POINTS[SPREAD[:40].repeat(3)])
    assert fitted.model_.describe()["n_calibration_groups"] == 40


def test_a_tables_x_and_y_are_positions_unless_one_is_the_target(tmp_path):
    x, y = POINTS[CLUSTERED].T
    table = read_table(write_csv(tmp_path / "a.csv", X[CLUSTERED], NM, x=x, y=y, v=Y[CLUSTERED]))
    assert "clusters" in LVIntervalRegressor("pls").fit(measurements(table, "v")).model_.promise
    assert measurements(table, "y").coordinates is None
    frame = pd.read_csv(tmp_path / "a.csv")
    frame.loc[3, "x"] = None
    with pytest.warns(LVRasterWarning, match=r"1 rows have no position \(data row 4\)"):
        measurements(read_table(frame), "v")


def test_bad_block_sizes():
    with pytest.raises(LVRasterError, match="Pass `coordinates`"):
        LVIntervalRegressor(block_size=50).fit(X[:40], Y[:40])
    with pytest.raises(LVRasterError, match="must be auto, a length"):
        LVIntervalRegressor(block_size="large").fit(X[:40], Y[:40])


def test_intervals_as_wide_as_the_range_get_a_warning_and_no_green_verdict():
    shift = np.repeat([-1.5, 1.5], 45)
    spectra, y = X[SPREAD[:90]], np.tanh(X[SPREAD[:90], 0] * 10 - 3)
    y = 15 * (y - y.min()) / np.ptp(y) + shift - 5
    with pytest.warns(LVRasterWarning, match="say no more than that target runs from"):
        fitted = LVIntervalRegressor("pls").fit(spectra, y, sites=shift)
    assert 'class="good"' not in plots.render_report(plots.Trial.on_calibration_rows(fitted))
    assert 'class="good"' in plots.render_report(plots.Trial.on_calibration_rows(fitted.fit(spectra, y)))

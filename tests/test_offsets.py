"""Stored integers with an offset, as Sentinel-2's have, on simulated ground."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import shapely

from lvraster import (
    LVIntervalRegressor,
    LVRasterError,
    LVRasterWarning,
    extract,
    load_model,
    open_scene,
    predict_scene,
    read_table,
)
from lvraster.errors import warnings_to
from tests.builders import UTM, read_map, write_csv, write_geojson, write_geotiff

NM = np.array([492, 560, 665, 833, 1614, 2202])
COVERS = np.array([[3, 6, 3, 43, 18, 8], [10, 14, 18, 26, 36, 30], [4, 5, 6, 9, 11, 9]]) / 100
RNG = np.random.default_rng(0)
SHARES = RNG.dirichlet([1, 1, 1], 600)
X, SOIL = (SHARES @ COVERS + RNG.normal(0, 0.003, (600, 6))).round(4), 100 * SHARES[:, 1]
STORED = (X * 1e4 + 1000).round().astype("u2").T.reshape(6, 20, 30)
STORED[:, 0, :3] = 0
STATED = ["--input-scale", 0.0001, "--input-offset", -0.1]


@pytest.fixture(scope="module")
def soil():
    return LVIntervalRegressor("pls", n_components=2).fit(X[:100], SOIL[:100], wavelengths=NM, target_name="v").model_


@pytest.fixture
def right(soil, tmp_path):
    soil.save(tmp_path / "m.lvm")
    write_geotiff(tmp_path / "bare.tif", STORED, NM)
    with rasterio.open(write_geotiff(tmp_path / "tagged.tif", STORED, NM), "r+") as dataset:
        dataset.update_tags(BOA_ADD_OFFSET=-1000)
    return np.r_[[np.nan] * 3, soil.predict(X[3:])].reshape(20, 30)


@pytest.mark.parametrize(("scene", "options"), [("bare", STATED), ("tagged", STATED[:2]), ("tagged", STATED)])
def test_an_offset_applies_once_and_fill_stays_fill(run, right, soil, tmp_path, scene, options):
    assert "offset" not in run("predict", f"{scene}.tif", "-m", "m.lvm", "-o", "m.tif", *options).err
    np.testing.assert_allclose(read_map(tmp_path / "m.tif")[0][0], right, atol=1e-3)
    keywords = dict(zip(("input_scale", "input_offset"), options[1::2], strict=False))
    for cube in (open_scene(f"{scene}.tif"), rioxarray.open_rasterio(f"{scene}.tif")):
        np.testing.assert_allclose(predict_scene(soil, cube, **keywords).prediction, right, atol=1e-3)


def test_rows_take_an_offset_too(run, right, soil, tmp_path):
    rows = STORED.reshape(6, -1).T
    np.testing.assert_allclose(soil.predict(rows, input_scale=1e-4, input_offset=-0.1), right.ravel(), atol=1e-6)
    write_csv(tmp_path / "t.csv", rows[100:], NM, v=SOIL[100:])
    run("predict", "t.csv", "-m", "m.lvm", "-o", "p.csv", *STATED)
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], right.ravel()[100:], atol=1e-6)
    for command in (["fit", "t.csv", "--target", "v", "--method", "pls"], ["adapt", "t.csv", "-m", "m.lvm"]):
        assert "offset" not in run(*command, "-o", "n.lvm", "--overwrite", *STATED).err
        assert abs(np.mean(load_model("n.lvm").predict(X) - SOIL)) < 0.5


def test_ndvi_is_taken_after_the_offset(run, right, tmp_path):
    run("predict", "bare.tif", "-m", "m.lvm", "-o", "m.tif", "--min-ndvi", 0.5, *STATED)
    is_green = (X[:, 3] - X[:, 2]) / (X[:, 3] + X[:, 2]) >= 0.5
    assert np.mean(np.isfinite(read_map(tmp_path / "m.tif")[0][0].ravel()[3:]) == is_green[3:]) > 0.995


def test_a_missing_offset_is_suspected_until_the_user_insists(run, right):
    command = ["predict", "bare.tif", "-m", "m.lvm", "-o", "m.tif", "--overwrite"]
    advice = "--input-scale 0.0001 --input-offset -0.1"
    assert advice in run(*command, status=1).err
    assert advice in run(*command, *STATED[:2]).err
    assert advice not in run(*command, *STATED[:3], 0).err


def test_scenes_with_and_without_an_offset_are_not_pooled_silently(right, tmp_path):
    plots = write_geojson(tmp_path / "p.geojson", shapely.points([UTM @ (5, 5)]))
    old = write_geotiff(tmp_path / "old.tif", np.maximum(STORED, 1000) - 1000, NM)
    with pytest.warns(LVRasterWarning, match=r"Nothing in bare\.tif is darker"):
        extract([old, tmp_path / "bare.tif"], plots)
    with warnings_to(pytest.fail):
        np.testing.assert_array_equal(*extract([old, tmp_path / "tagged.tif"], plots).spectra)


@pytest.mark.parametrize("preprocessing", [None, "vector"])
def test_a_band_is_not_empty_for_being_as_dark_as_in_training(tmp_path, preprocessing):
    clipped = np.column_stack([np.maximum(X[:, 0] - 0.06, 0), X[:, 1:]])
    model = LVIntervalRegressor("pls", preprocessing=preprocessing).fit(clipped, SOIL, wavelengths=NM)
    dark = clipped[clipped[:, 0] == 0][:200]
    cube = open_scene(write_geotiff(tmp_path / "a.tif", dark.T.reshape(6, 10, 20), NM))
    np.testing.assert_allclose(predict_scene(model, cube).prediction.values.ravel(), model.predict(dark), atol=1e-3)


def test_an_offset_in_the_training_spectra_is_suspected_too():
    model = LVIntervalRegressor("pls").fit(X * 1e4 + 1000, SOIL)
    with pytest.warns(LVRasterWarning, match="fit again with --input-offset -1000"):
        model.predict_interval(X * 1e4)


def test_an_offset_that_is_applied_twice_or_never_gets_a_warning(run, right, tmp_path):
    points = shapely.points(*UTM @ (np.arange(100, 600, 9) % 30 + 0.5, np.arange(100, 600, 9) // 30 + 0.5))
    write_geojson(tmp_path / "p.geojson", points, v=SOIL[100::9].tolist())
    fit = ["fit", "--target", "v", "--method", "pls", "-o", "n.lvm", "--overwrite"]
    assert "may carry an offset" in run(*fit, "bare.tif", "--reference", "p.geojson").err
    run("extract", "tagged.tif", "--reference", "p.geojson", "-o", "t.csv")
    assert "offset" not in run(*fit, "t.csv").err
    for command in (fit, ["evaluate", "-m", "m.lvm"]):
        assert "had its offset already" in run(*command, "t.csv", *STATED).err
    run("extract", "bare.tif", "--reference", "p.geojson", "-o", "u.csv", *STATED)
    np.testing.assert_allclose(read_table("u.csv").spectra, X[100::9], atol=1e-9)


def test_a_cube_that_was_masked_without_its_offset_is_refused(right, soil, tmp_path):
    keywords = {"input_scale": 1e-4, "input_offset": -0.1}
    with pytest.raises(LVRasterError, match="input_offset=-1000 to open_scene"):
        predict_scene(soil, open_scene(tmp_path / "bare.tif", min_ndvi=0.3), **keywords)
    layers = predict_scene(soil, open_scene(tmp_path / "bare.tif", min_ndvi=0.3, input_offset=-1000), **keywords)
    assert np.nanmax(np.abs(layers.prediction - right)) < 1e-3


def test_a_table_of_sentinel_2_keeps_its_two_far_bands(tmp_path):
    nm = [492, 560, 665, 704, 740, 783, 833, 865, 1614, 2202]
    assert read_table(write_csv(tmp_path / "a.csv", np.hstack([X, X])[:, :10], nm)).wavelengths.tolist() == nm

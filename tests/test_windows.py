"""Maps at the size of the plots, checked against SciPy's convolution."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from scipy.ndimage import convolve

from lvraster import (
    LVIntervalRegressor,
    LVRasterError,
    LVRasterWarning,
    extract,
    load_model,
    measurements,
    mosaic,
    open_scene,
    predict_scene,
    read_table,
    zonal_means,
)
from lvraster.model.plot_size import PlotSize
from lvraster.scenes import scene as scenes
from tests.builders import NM, UTM, expected_map, read_map, write_envi, write_geojson, write_geotiff


def sized(model, *sides):
    return replace(model, input=model.input.for_plots_of(PlotSize.of(sides, len(sides))))


def averaged(values, down, across=None):
    """Each pixel weighs the share of it that the window covers."""
    shares = [np.clip(side / 2 + 0.5 - np.abs(np.arange(-9, 10)), 0, 1) for side in (down, across or down)]
    kernel, known = np.outer(*shares)[None], np.isfinite(values).all(axis=0, keepdims=True)
    sums, weights = (
        convolve(part.astype(float), kernel, mode="constant") for part in (np.where(known, values, 0), known)
    )
    return sums / np.where(known, weights, np.nan)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(scenes, "_BLOCK_PIXELS", 40)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("side", [60, 90, 105, 150, 400])
@pytest.mark.parametrize("form", ["bil", "bip", "bsq", "tiles", "array"])
def test_blocks_leave_no_seams_and_empty_pixels_stay_out(model, values, tmp_path, form, side):
    values[5, 12, 9] = np.nan
    if form in ("tiles", "array"):
        path = write_geotiff(tmp_path / "a.tif", values, NM, tiled=True, blockxsize=16, blockysize=16)
    else:
        place = "{UTM, 1, 1, 364000, 5810000, 30, 30, 33, North, WGS-84, units=Meters}"
        path = write_envi(tmp_path / "a.img", np.nan_to_num(values, nan=-9999), NM, form, map_info=place)
    cube = open_scene(path).compute().chunk({"y": 4, "x": 5}) if form == "array" else open_scene(path)
    layers = predict_scene(sized(model, side), cube, window=side).compute()
    found = [layers[name].values for name in ("prediction", "lower", "upper")]
    np.testing.assert_allclose(found, expected_map(model, averaged(values, side / 30))[:3], rtol=1e-3, atol=0.02)
    assert layers.flags[12, 9] == 4


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("change", [lambda cube: cube, lambda cube: cube.chunk({"y": 7})])
def test_masked_pixels_stay_out_and_stay_empty(model, values, scene, tmp_path, change):
    mask = np.random.default_rng(0).random((1, *values.shape[1:])) < 0.2
    cube = change(open_scene(scene, mask=write_geotiff(tmp_path / "mask.tif", mask.astype("u1"))))
    expected = expected_map(model, averaged(np.where(mask, np.nan, values), 3))[0]
    np.testing.assert_allclose(predict_scene(sized(model, 90), cube).prediction, expected, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize(
    ("transform", "crs", "shape"),
    [
        (Affine(10, 0, 364_000, 0, -25, 5_810_000), "EPSG:32633", (2, 5)),
        (UTM @ Affine.rotation(30) @ Affine.scale(1 / 3), "EPSG:32633", (5, 5)),
        (Affine(32.808, 0, 6e6, 0, -32.808, 2e6), "EPSG:2229", (5, 5)),
        (Affine(1.792e-4, 0, 10, 0, -8.976e-5, 60), "EPSG:4326", (5, 5)),
    ],
)
def test_the_window_is_in_metres_on_any_grid(model, values, tmp_path, transform, crs, shape):
    cube = open_scene(write_geotiff(tmp_path / "a.tif", values, NM, transform, crs))
    expected = expected_map(model, averaged(values, *shape))[0]
    np.testing.assert_allclose(predict_scene(sized(model, 50), cube).prediction, expected, rtol=1e-3, atol=0.02)


def test_each_model_of_a_batch_has_its_own_window_and_a_new_one_redoes_the_map(run, model, values, scene, tmp_path):
    sized(model, 150).save(tmp_path / "wide.lvm")
    model.save(tmp_path / "point.lvm")
    command = ["predict", scene, "-m", "wide.lvm", "-m", "point.lvm", "-o", "maps", "--quicklook"]
    for options, sides in (([], (5, 1)), (["--window", 0], (1, 1))):
        run(*command, *options)
        for name, side in zip(("wide", "point"), sides, strict=True):
            found = read_map(tmp_path / "maps" / f"scene_{name}.tif")[0][0]
            np.testing.assert_allclose(found, expected_map(model, averaged(values, side))[0], rtol=1e-3, atol=0.02)


@pytest.mark.parametrize(
    ("sides", "window", "words"),
    [((540,), None, "whole fields"), ((30, 60, 200), None, "differ too much"), ((150,), 0, "about 150 × 150 m")],
)
def test_pixels_are_mapped_with_a_word_on_their_intervals(model, values, scene, sides, window, words):
    with pytest.warns(LVRasterWarning, match=words):
        layers = predict_scene(sized(model, *sides), open_scene(scene), window=window)
    np.testing.assert_allclose(layers.prediction, expected_map(model, values)[0], rtol=1e-4)
    assert (layers.window_m, layers.support) == (0, "Each value stands for one pixel.")
    assert words in layers.promise


def test_plots_within_a_pixel_need_no_window_and_no_warning(model, scene):
    assert predict_scene(sized(model, 1, 5, 30), open_scene(scene)).promise == model.promise


def test_bad_windows(model, scene, values, tmp_path):
    for window, words in ((-1, "must be a side in metres"), (1e5, "spans over 256 pixels")):
        with pytest.raises(LVRasterError, match=words):
            predict_scene(model, open_scene(scene), window=window)
    unplaced = open_scene(write_envi(tmp_path / "a.img", values, NM, map_info=None))
    with pytest.raises(LVRasterError, match="no known size"):
        predict_scene(model, unplaced, window=90)
    with pytest.warns(LVRasterWarning, match="no known size"):
        assert predict_scene(sized(model, 90), unplaced).window_m == 0


def test_a_mosaic_of_unlike_windows_warns(model, scene):
    with pytest.warns(LVRasterWarning):
        maps = [predict_scene(sized(model, 90), open_scene(scene), window=side) for side in (90, 0)]
    with pytest.warns(LVRasterWarning, match="windows differ"):
        assert "smaller area" in mosaic(maps).promise


@pytest.fixture
def noisy(tmp_path):
    """Pixels of 2 m whose noise hides a smooth target, and 80 of their centres with the target there."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices((80, 80))
    truth, grid = 10 + 3 * np.sin(rows / 9) * np.cos(columns / 7), UTM @ Affine.scale(1 / 15)
    values = 0.3 + 0.01 * truth * np.linspace(-1, 1, 10)[:, None, None] + rng.normal(0, 0.03, (10, 80, 80))
    write_geotiff(tmp_path / "noisy.tif", values.astype("f4"), NM[:10], grid)
    down, across = 3 + np.array(np.divmod(rng.choice(74**2, 80, replace=False), 74))
    return shapely.points(*grid @ (across + 0.5, down + 0.5)), truth[down, across].tolist()


def test_a_plots_size_travels_from_polygons_through_a_table_to_the_map(run, noisy, tmp_path):
    write_geojson(tmp_path / "p.geojson", shapely.buffer(noisy[0], 5, cap_style="square"), v=noisy[1])
    run("extract", "noisy.tif", "--reference", "p.geojson", "-o", "t.csv")
    assert measurements(read_table("t.csv"), "v").plot_size == 10
    assert "about 10 × 10 m" in run("fit", "t.csv", "--target", "v", "--method", "pls", "-o", "m.lvm").out
    assert "the 10 × 10 m around its pixel" in run("predict", "noisy.tif", "-m", "m.lvm", "-o", "map.tif").out
    with rasterio.open("map.tif") as dataset:
        at_plots = [value[0] for value in dataset.sample(shapely.get_coordinates(noisy[0]))]
        assert float(dataset.tags()["window_m"]) == 10
        assert np.mean(dataset.read(5)[2:-2, 2:-2] > 1) < 0.1
    np.testing.assert_allclose(at_plots, load_model("m.lvm").predict(read_table("t.csv").spectra), rtol=1e-4)
    assert "do nothing" in run("predict", "t.csv", "-m", "m.lvm", "-o", "p.csv", "--window", 5).err.replace(
        "does", "do"
    )


def test_circles_have_a_size_and_single_pixels_have_none(noisy, tmp_path):
    points = write_geojson(tmp_path / "p.geojson", noisy[0], v=noisy[1])
    circles = measurements(extract(tmp_path / "noisy.tif", points, radius=4), "v")
    assert circles.plot_size == pytest.approx(4 * math.sqrt(math.pi), 1e-3)
    assert "plot_side_m" not in extract(tmp_path / "noisy.tif", points, radius=4, pixels=True).columns
    model = LVIntervalRegressor("pls").fit(circles)
    with pytest.warns(LVRasterWarning, match="as large as the model's plots"):
        np.testing.assert_allclose(extract(tmp_path / "noisy.tif", points, model=model).spectra, circles.X)
    single = measurements(extract(tmp_path / "noisy.tif", points, model=model, radius=0), "v")
    with pytest.warns(LVRasterWarning, match="These plots are single pixels"):
        assert model.model_.recalibrated(single).plot_size is None


def test_an_automatic_radius_averages_noise_away_but_not_detail(run, noisy, tmp_path):
    own = extract("noisy.tif", write_geojson(tmp_path / "p.geojson", noisy[0])).spectra[:, 0]
    write_geojson(tmp_path / "p.geojson", noisy[0], smooth=noisy[1], sharp=(own + np.arange(80) % 3 / 1e3).tolist())
    targets = ["--target", "smooth", "--target", "sharp"]
    said = run("fit", "noisy.tif", "--reference", "p.geojson", *targets, "--radius", "auto", "-o", "models").err
    assert load_model("models/smooth.lvm").plot_size >= 10
    assert load_model("models/sharp.lvm").plot_size is None
    assert "no circle" in said


@pytest.mark.parametrize("side", [90, 150])
def test_a_fields_mean_is_not_blurred_by_the_window(model, table, tmp_path, side):
    low, high = table[0][np.argsort(table[1])[[20, -20]]]
    values = np.tile(low[:, None, None], (1, 40, 40))
    values[:, 10:30, 10:30] = high[:, None, None]
    layers = predict_scene(sized(model, side), open_scene(write_geotiff(tmp_path / "a.tif", values, NM)))
    zones = pd.DataFrame({"geometry": [shapely.box(*UTM @ (10, 30), *UTM @ (30, 10))]})
    with pytest.warns(LVRasterWarning, match="no plot positions"):
        row = zonal_means(layers, zones, sized(model, side), zones_crs=32633).iloc[0]
    beyond, truth = model.predict([low, high])
    assert abs(row["mean"] - truth) < 0.015 * (truth - beyond) < 0.3 * (truth - row["map_mean"])

"""Masks that add up, areas over several scenes, and options that would otherwise do nothing."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from affine import Affine
from pyproj import Transformer

from lvraster import (
    LVIntervalRegressor,
    LVRasterError,
    LVRasterWarning,
    open_scene,
    predict_batch,
    predict_scene,
    write_map,
)
from lvraster.scenes.scene import Scene
from tests.builders import NM, ROTATED, UTM, numbered, read_map, write_csv, write_geojson, write_geotiff


def pixels(left, top, right, bottom):
    return shapely.box(*UTM @ (left, bottom), *UTM @ (right, top))


@pytest.fixture
def small(tmp_path):
    return write_geotiff(tmp_path / "small.tif", numbered().astype("f4"), NM[:4])


def test_masks_of_every_kind_add_up(small, tmp_path):
    to_degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform
    in_degrees = shapely.transform(pixels(4, 0, 5, 2), lambda points: np.column_stack(to_degrees(*points.T)))
    masks = [
        write_geotiff(tmp_path / "a.tif", (numbered(1) == 1).astype("u1")),
        write_geojson(tmp_path / "b.geojson", [in_degrees], 4326),
        pixels(1, 2, 3, 3),
    ]
    marked = np.isin(numbered()[0], [1, 5, 10, 12, 13])
    np.testing.assert_array_equal(open_scene(small, mask=masks).masked, marked)
    np.testing.assert_array_equal(open_scene(small, mask=masks, invert_mask=True).masked, ~marked)
    frame = SimpleNamespace(__geo_interface__=json.loads(masks[1].read_text()), crs="EPSG:4326")
    assert open_scene(small, mask=frame).masked.sum() == 2
    assert open_scene(small, area=frame)[0].count() == 2


def test_a_repeated_mask_option(run, model_file, scene, values, tmp_path):
    marks = np.zeros((2, 1, 30, 22), "u1")
    marks[0, :, :9], marks[1, :, 20:] = 1, 1
    first, second = (write_geotiff(tmp_path / f"{index}.tif", mask) for index, mask in enumerate(marks))
    run("predict", scene, "-m", model_file, "-o", "maps", "--mask", first.name, "--mask", second.name)
    found = read_map(tmp_path / "maps" / "scene_lma.tif")[0][0]
    np.testing.assert_array_equal(np.isnan(found), np.isnan(values[0]) | marks.any(axis=(0, 1)))


def test_a_mask_cropped_in_xarray_keeps_its_place(small, tmp_path):
    mask = rioxarray.open_rasterio(write_geotiff(tmp_path / "a.tif", (numbered(1) == 9).astype("i2")))
    mask[:, 1:, 2:].to_netcdf(tmp_path / "a.nc", engine="scipy")
    np.testing.assert_array_equal(
        ~open_scene(small, mask=tmp_path / "a.nc", invert_mask=True).masked, numbered()[0] == 9
    )


def test_masks_that_outline_nothing_here(small, tmp_path):
    with pytest.raises(LVRasterError, match="no polygons"):
        open_scene(small, mask=write_geojson(tmp_path / "a.geojson", [shapely.Point(UTM @ (1, 1))]))
    with pytest.warns(LVRasterWarning, match="outside small.tif"):
        open_scene(small, mask=shapely.box(13, 52, 14, 53))


def test_areas_wrap_around_the_antimeridian(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", numbered().astype("f4"), None, Affine(1, 0, 178, 0, -1, 3), "EPSG:4326")
    assert open_scene(path, area="-179,2,-177,3")[0].values.tolist() == [[4, 5]]


def test_a_batch_notices_any_change_in_a_geometry(model, scene, tmp_path):
    circle = shapely.Point(UTM @ (11, 15)).buffer(200)
    masks = (circle, circle, circle - pixels(10, 14, 12, 16))
    assert [predict_batch({"m": model}, [scene], tmp_path / "maps", mask=mask)["done"] for mask in masks] == [1, 0, 1]


def test_an_area_may_miss_some_scenes_but_not_all(run, model_file, scene, values, tmp_path):
    far = write_geotiff(tmp_path / "far.tif", values, NM, UTM @ Affine.translation(500, 0))
    command = ("predict", scene, far, "-m", model_file, "-o", "maps", "--json", "--area")
    said = run(*command, ",".join(map(str, pixels(5, 5, 15, 15).bounds)))
    assert [entry["status"] for entry in json.loads(said.out)["inputs"]] == ["done", "passed_over"]
    assert "The area misses far.tif" in said.err
    assert json.loads(run(*command, "1,2,3,4", status=1).out)["failed"] == 2


@pytest.mark.parametrize(
    ("command", "option"),
    [
        ("predict scene.tif -o m.tif", "--sheet a"),
        ("predict scene.tif -o maps", "--decimal ,"),
        ("predict scene.tif -o m.tif", "--area-crs 4326"),
        ("predict scene.tif -o m.tif", "--prisma-errors 1"),
        ("predict t.csv -o p.csv", "--invert-mask"),
        ("predict t.csv -o maps", "--format nc"),
        ("info scene.tif", "--header-row 2"),
        ("info t.csv", "--crs 4326"),
        ("info lma.lvm", "--nodata 0"),
    ],
)
def test_an_option_that_does_nothing_says_so(run, model_file, scene, table, tmp_path, command, option):
    write_csv(tmp_path / "t.csv", table[0])
    model = ("-m", model_file) if command.startswith("predict") else ()
    assert f"{option.split()[0]} does nothing" in run(*command.split(), *model, *option.split()).err


@pytest.mark.parametrize("output", ["m.tif", "m.nc"])
def test_a_map_that_cannot_fit_is_refused_before_any_reading(
    run, model, model_file, values, tmp_path, monkeypatch, output
):
    scene = write_geotiff(tmp_path / "a.tif", np.tile(values, (1, 8, 11)), NM, ROTATED)
    layers = predict_scene(model, open_scene(scene))
    write_map(layers, tmp_path / "trial" / output)
    written = sum(file.stat().st_size for file in (tmp_path / "trial").iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=written))
        patch.setattr(Scene, "_read_stored", None)
        assert "MB free" in run("predict", scene, "-m", model_file, "-o", f"new/{output}", status=1).err
        with pytest.raises(LVRasterError, match="MB free"):
            write_map(layers, tmp_path / "new" / output)
    assert not (tmp_path / "new").exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2 * written))
    run("predict", scene, "-m", model_file, "-o", f"new/{output}")


def test_a_map_remembers_how_well_its_model_did(run, model_file, scene, table, tmp_path):
    shuffled = np.random.default_rng(0).permutation(table[1])
    useless = LVIntervalRegressor("pls", n_components=2).fit(table[0], shuffled, wavelengths=NM)
    useless.save(tmp_path / "useless.lvm")
    write_csv(tmp_path / "t.csv", table[0])
    for source, output in ((scene, "m.tif"), (scene, "m.nc"), (scene, "maps"), ("t.csv", "p.csv")):
        assert "no skill" in run("predict", source, "-m", "useless.lvm", "-o", output).err
    with pytest.warns(LVRasterWarning, match="no skill"):
        predict_scene(useless, open_scene(scene))
    assert "no skill" not in run("predict", scene, "-m", model_file, "-o", "good.tif").err
    with rasterio.open(tmp_path / "m.tif") as bad, rasterio.open(tmp_path / "good.tif") as good:
        assert (bad.tags()["has_skill"], good.tags()["has_skill"]) == ("false", "true")
        assert float(bad.tags()["r2"]) < 0.1 < 0.5 < float(good.tags()["r2"])
    with xr.open_dataset(tmp_path / "m.nc") as dataset:
        assert dataset.rmse == pytest.approx(shuffled.std(), rel=0.05)

"""Mosaics, against the map of the whole scene and against GDAL's warper."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.warp import transform as reproject

from lvraster import (
    LVIntervalRegressor,
    LVRasterError,
    LVRasterWarning,
    extract,
    import_model,
    measurements,
    mosaic,
    open_scene,
    predict_scene,
    write_map,
)
from lvraster.derived import finished_maps
from lvraster.derived import mosaic as mosaic_module
from sample_scenes import optics
from tests.builders import LAYERS, NM, ROTATED, UTM, read_map, write_geotiff
from tests.test_published import write_json

pytestmark = pytest.mark.filterwarnings("ignore:.*are novel")
ALL = [*LAYERS, "flags"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(mosaic_module, "_BLOCK", 16)


@pytest.fixture
def whole(model, scene):
    return predict_scene(model, open_scene(scene)).compute()


def stacked(layers, names=ALL):
    return layers[names].to_dataarray().values


def saved(layers, path, **options):
    write_map(layers, path, **options)
    return path


def line(model, values, path, transform, crs="EPSG:32633"):
    return predict_scene(model, open_scene(write_geotiff(path, values, NM, transform, crs))).compute()


def beneath(joined, layers, transform, crs="EPSG:32633"):
    """A map's layers under each pixel centre of a mosaic, worked out without lvraster."""
    x, y = (axis.ravel() for axis in np.meshgrid(joined.x, joined.y))
    columns, rows = np.floor(~transform @ np.array(reproject(joined.rio.crs, crs, x, y))).astype(int)
    inside = (rows >= 0) & (rows < layers.sizes["y"]) & (columns >= 0) & (columns < layers.sizes["x"])
    return np.where(inside, stacked(layers)[:, rows * inside, columns * inside], np.nan).reshape(6, -1, joined.x.size)


@pytest.mark.parametrize("output", ["all.tif", "all.nc"])
def test_pieces_in_every_format_give_the_whole(run, whole, tmp_path, output):
    (tmp_path / "maps").mkdir()
    saved(whole.isel(y=slice(12, None), x=slice(9, None)), "maps/a.tif", compress=True)
    saved(whole.isel(y=slice(17), x=slice(13)), "maps/b.tif", separate=True)
    saved(whole.isel(y=slice(15, None), x=slice(11)), "maps/c.nc", compress=True)
    saved(whole.isel(y=slice(14, None, -1), x=slice(10, None)), "maps/d_lower.tif")
    listed = sorted(path for path in (tmp_path / "maps").iterdir() if path.suffix in (".tif", ".nc"))
    assert "least novel" in run("mosaic", *listed, listed[0], "-o", output).out
    found, transform, crs = read_map(tmp_path / output)
    assert (transform, crs) == (UTM, "EPSG:32633")
    np.testing.assert_array_equal(found[:5], stacked(whole)[:5])
    again = mosaic(output)
    np.testing.assert_array_equal(again["flags"], whole["flags"])
    assert [Path(name).name for name in json.loads(again.sources)] == ["a.tif", "b.tif", "c.nc", "d_lower.tif"]
    assert again.source.values[[20, 5, 25, 5], [15, 5, 5, 16]].tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(np.isnan(again.source), np.isnan(whole.prediction))
    assert (again.level, again.model_sha256, again.promise) == (0.95, whole.model_sha256, whole.promise)
    assert "also an input" in run("mosaic", output, listed[0], "-o", output, "--overwrite", status=1).err


@settings(max_examples=6)
@given(st.integers(1, 29), st.integers(1, 21), st.integers(7, 30), st.sampled_from([30, 0.1, 0.000542232520256367]))
def test_any_cut_on_any_lattice_is_undone(model, values, tmp_path, row, column, chunk, size):
    transform, crs = Affine(size, 0, 61.3, 0, -size, 36.7), "EPSG:4326" if size < 0.01 else "EPSG:32633"
    whole = line(model, values, tmp_path / "scene.tif", transform, crs).chunk(chunk)
    cuts = [(slice(row, None), slice(None)), (slice(row), slice(column, None)), (slice(row), slice(column))]
    joined = mosaic(whole.isel(y=rows, x=columns) for rows, columns in cuts)
    assert joined.rio.transform().almost_equals(transform, 1e-12)
    np.testing.assert_array_equal(stacked(joined), stacked(whole))


@pytest.mark.parametrize("output_crs", [None, "EPSG:4326"])
def test_rotated_lines_of_other_sizes_and_zones(model, values, tmp_path, output_crs):
    (x,), (y,) = reproject("EPSG:32633", "EPSG:32632", [364_060], [5_809_990])
    grids = [
        (Affine.translation(x, y) @ Affine.rotation(-20) @ Affine.scale(7, -7), "EPSG:32632"),
        (ROTATED, "EPSG:32633"),
        (Affine.translation(364_130, 5_809_900) @ Affine.rotation(200) @ Affine.scale(6, -6), "EPSG:32633"),
    ]
    lines = [line(model, values, tmp_path / "scene.tif", *grid) for grid in grids]
    maps = [saved(lines[0], tmp_path / "a.tif"), saved(lines[1], tmp_path / "b.nc"), lines[2].chunk(7)]
    joined = mosaic(maps, output_crs=output_crs).compute()
    assert joined.rio.crs == (output_crs or "EPSG:32633")
    assert output_crs or joined.rio.resolution() == pytest.approx((5.2, -5.2))
    offered = np.array([beneath(joined, layers, *grid) for layers, grid in zip(lines, grids, strict=True)])
    best, has_value = np.nan_to_num(offered[:, 4], nan=np.inf).argmin(axis=0), np.isfinite(offered[:, 0])
    expected = np.take_along_axis(offered, best[None, None], axis=0)[0]
    expected[5, ~has_value.any(axis=0)] = 1
    np.testing.assert_array_equal(stacked(joined), expected)
    np.testing.assert_array_equal(joined.source, np.where(has_value.any(axis=0), best + 1, np.nan))
    assert np.sum(has_value.sum(axis=0) > 1) > 100
    areas = np.isfinite(values[0]).sum() * np.array([7, 5.2, 6]) ** 2 / 5.2**2
    np.testing.assert_allclose(has_value.sum(axis=(1, 2)), areas, rtol=0.03)


def test_rotated_lines_give_back_their_landscape_with_or_without_north_up(model, values, whole, tmp_path):
    """Each line samples the landscape three times as finely, so the middles of the landscape's pixels come back."""
    rotated, upright = [], []
    for number, (angle, east) in enumerate([(12, 90), (-9, 330), (187, 570)]):
        centre = Affine.translation(UTM.c + east, UTM.f - 450) @ Affine.rotation(angle)
        transform = centre @ Affine.scale(10, -10) @ Affine.translation(-24, -54)
        columns, rows = np.floor(~UTM @ transform @ np.meshgrid(np.arange(48) + 0.5, np.arange(108) + 0.5)).astype(int)
        seen = np.pad(values, ((0, 0), (30, 30), (30, 30)), constant_values=np.nan)[:, rows + 30, columns + 30]
        layers = line(model, seen, tmp_path / "line.tif", transform)
        rotated.append(saved(layers, tmp_path / f"rotated{number}.tif"))
        upright.append(saved(layers, tmp_path / f"upright{number}.tif", north_up=True))
        corner = read_map(upright[-1])[1]
        assert (corner.a, corner.c % 10, corner.f % 10) == (10, 0, 0)
    joined = mosaic(rotated).compute()
    np.testing.assert_allclose(stacked(joined.sel(x=whole.x, y=whole.y)), stacked(whole), rtol=1e-6)
    xr.testing.assert_equal(mosaic(upright).compute(), joined)


def test_potsdam_in_pieces_with_a_cloud_on_one_side(reference_data, tmp_path, monkeypatch):
    monkeypatch.setattr(mosaic_module, "_BLOCK", 100)
    cube = open_scene(reference_data / "enmap_potsdam/potsdam.tif").compute()
    rows = measurements(extract(cube, reference_data / "enmap_potsdam/plots.gpkg"), "vegetation_fraction")
    model = LVIntervalRegressor("pls", n_components=6).fit(rows.X, rows.y, wavelengths=rows.wavelengths)
    whole, middle = predict_scene(model, cube).compute(), cube.sizes["x"] // 2
    west, east = cube.isel(x=slice(middle + 15)), cube.isel(x=slice(middle - 15, None))
    cloudy = west.copy(deep=True)
    cloudy[:, :, -25:] = 0.3 * west[:, :, -25:] + 0.7 * optics.cloud(cube.wavelength.values).reshape(-1, 1, 1)
    paths = {
        name: saved(predict_scene(model, part), tmp_path / f"{name}.tif")
        for name, part in {"west": west, "east": east, "cloudy": cloudy}.items()
    }
    clear, clouded = (mosaic([paths[name], paths["east"]]).compute() for name in ("west", "cloudy"))
    assert clear.rio.transform() == cube.rio.transform()
    np.testing.assert_allclose(stacked(clear), stacked(whole), rtol=1e-6, atol=1e-7)
    # A roof can be more novel than a cloud; an ordinary pixel cannot.
    is_ordinary = whole.novelty.values <= 1
    np.testing.assert_allclose(stacked(clouded)[:, is_ordinary], stacked(whole)[:, is_ordinary], rtol=1e-6, atol=1e-7)
    under_cloud = clouded.source.values[:, middle - 10 : middle + 15]
    assert np.sum(under_cloud == 2) > max(1000, 0.99 * np.isfinite(under_cloud).sum())


def emptied(layers, flag, **where):
    changed = layers.copy(deep=True)
    for name in ALL:
        changed[name][where] = flag if name == "flags" else np.nan
    return changed


@pytest.mark.parametrize("step", [1, -1])
def test_an_empty_pixel_keeps_the_most_telling_reason(whole, step):
    patch = whole.isel(y=slice(10, 15), x=slice(3, 8))
    maps = [emptied(patch, 1), *(emptied(emptied(patch, 1), flag, y=slice(n)) for flag, n in ((4, 4), (2, 3), (10, 2)))]
    maps.append(emptied(patch, 2, y=slice(1, None)).isel(y=slice(1)))
    joined = mosaic(maps[::step]).compute()
    assert joined["flags"].values[:, 2].tolist() == [patch["flags"].values[0, 2], 10, 2, 4, 1]
    assert np.isfinite(stacked(joined, [*LAYERS, "source"])).any(axis=(0, 2)).tolist() == [True] + [False] * 4


def test_a_blanked_prediction_gives_way(whole):
    blanked = whole.assign(prediction=whole.prediction.where(whole.x < whole.x[10]))
    np.testing.assert_array_equal(stacked(mosaic([blanked, whole])), stacked(whole))
    assert set(np.unique(mosaic(blanked)["flags"][:, 10:])) == {1, 2}


@pytest.mark.parametrize(("name", "options"), [("m.tif", {}), ("m.tif", {"separate": True}), ("m.nc", {})])
def test_an_earlier_mosaic_keeps_its_sources(whole, tmp_path, name, options):
    paths = [saved(whole.isel(y=slice(top, top + 12)), tmp_path / f"{top}.tif") for top in (0, 9, 18)]
    earlier = saved(mosaic(paths[1:]), tmp_path / name, **options)
    xr.testing.assert_identical(mosaic([paths[0], earlier]).compute(), mosaic(paths).compute())
    if not options:
        with xr.open_dataset(earlier, decode_coords="all") as reopened:
            np.testing.assert_array_equal(mosaic([paths[0], reopened]).source, mosaic(paths).source)


@pytest.mark.parametrize("has_tag", [True, False])
def test_a_published_model_prefers_its_training_range_and_then_the_first_map(scene, tmp_path, has_tag):
    write_json(tmp_path / "m.json", ["mean"], rmse=0.0)
    first = predict_scene(import_model(tmp_path / "m.json"), open_scene(scene)).compute().isel(x=slice(4, 18))
    if not has_tag:
        del first.attrs["has_novelty"]
    first["flags"][:] = np.where(np.arange(30) < 10, 16, 0)[:, None]
    second = first.assign(prediction=first.prediction + 1, flags=first["flags"].where(first.y > first.y[5], 0))
    with pytest.warns(LVRasterWarning, match="no novelty"):
        joined = mosaic([saved(first, tmp_path / "a.tif"), second])
    assert joined.source.values[:, 7].tolist() == [1] * 5 + [2] * 5 + [1] * 20
    assert "training range" in joined.mosaic_rule


def test_only_adapting_gives_a_published_model_a_novelty_to_choose_by(scene, table, tmp_path):
    write_json(tmp_path / "m.json", ["mean"])
    published, cube, (X, y) = import_model(tmp_path / "m.json"), open_scene(scene), table
    with warnings.catch_warnings(action="ignore"):
        adapted = published.adapted(X[:30], y[:30], wavelengths=NM)
        models = [adapted, *(one.recalibrated(X[30:], y[30:], wavelengths=NM) for one in (published, adapted))]
        joined = [mosaic(predict_scene(one, cube)) for one in models]
    assert ["least novel" in one.mosaic_rule for one in joined] == [bool(one.novelty.count()) for one in joined]
    assert len({one.mosaic_rule for one in joined}) == 2


def test_across_the_antimeridian(model, values, whole, tmp_path):
    west, east = (
        line(model, part, tmp_path / "scene.tif", Affine(0.001, 0, edge, 0, -0.001, -16), "EPSG:4326")
        for part, edge in ((values[:, :, :10], 179.99), (values[:, :, 10:], -180))
    )
    np.testing.assert_allclose(stacked(mosaic([west, east])), stacked(whole), rtol=1e-6)


def test_a_block_opens_only_the_maps_that_touch_it(whole, tmp_path, monkeypatch):
    joined = mosaic([saved(whole.isel(y=slice(top, top + 8)), tmp_path / f"{top}.tif") for top in (0, 8, 16, 24)])
    opened, open_gdal = [], finished_maps.open_gdal
    monkeypatch.setattr(finished_maps, "open_gdal", lambda source: opened.append(source.path.stem) or open_gdal(source))
    joined.prediction[:16, :16].compute()
    assert sorted(opened) == ["0", "0_flags", "8", "8_flags"]


def test_on_a_cluster(model, scene, whole, tmp_path):
    maps = [saved(whole.isel(y=slice(12)), tmp_path / "a.tif"), saved(whole.isel(y=slice(10, 22)), tmp_path / "b.nc")]
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        write_map(mosaic([*maps, predict_scene(model, open_scene(scene)[:, 20:])]), tmp_path / "m.tif")
    np.testing.assert_allclose(read_map(tmp_path / "m.tif")[0][:5], stacked(whole)[:5], rtol=1e-6)


def test_lost_or_stale_flags_are_told_from_the_layers(whole, tmp_path):
    path = saved(whole, tmp_path / "a.tif")
    saved(whole.isel(y=slice(5)), tmp_path / "b.tif")
    (tmp_path / "b_flags.tif").replace(tmp_path / "a_flags.tif")
    with pytest.warns(LVRasterWarning, match="flags file was not found for a.tif"):
        np.testing.assert_array_equal(mosaic([path])["flags"], whole["flags"] & 15)


def test_a_number_in_place_of_nan(whole, tmp_path):
    with rasterio.open(path := saved(whole, tmp_path / "a.tif"), "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.write(np.nan_to_num(file.read(), nan=-9999))
        file.nodata = -9999
    np.testing.assert_array_equal(stacked(mosaic([path])), stacked(whole))


def test_what_cannot_be_joined_is_refused(run, model, table, scene, values, whole, tmp_path):
    other = LVIntervalRegressor("pls", n_components=3).fit(*table, wavelengths=NM)
    saved(whole, "a.tif")
    saved(predict_scene(other, open_scene(scene)), "other.nc")
    saved(predict_scene(model, open_scene(scene), level=0.8), "level.tif")
    saved(line(model, values, tmp_path / "s.tif", Affine(30, 0, 4e7, 0, -30, 0)), "far.tif")
    with pytest.warns(LVRasterWarning, match="no CRS"):
        saved(line(model, values, tmp_path / "s.tif", UTM, None), "nowhere.tif")
    saved(whole, "parts.tif", separate=True)
    (tmp_path / "parts_upper.tif").unlink()
    (tmp_path / "cut.nc").write_bytes((tmp_path / "other.nc").read_bytes()[:3000])
    whole.to_netcdf("packed.nc", encoding={"lower": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -9999}})
    refusals = {
        "other.nc": "maps of one model",
        "level.tif": "has 80 %",
        "far.tif": "each region",
        "nowhere.tif": "has no CRS",
        "parts.tif": "lacks upper",
        "level_flags.tif": "of a map that is not given",
        "scene.tif": "names no model",
        "cut.nc": "damaged",
        "packed.nc": "packed",
        "gone.tif": "does not exist",
        ".": "is a folder",
    }
    for name, message in refusals.items():
        assert message in run("mosaic", "a.tif", name, "-o", "m.tif", status=1).err
    assert not list(tmp_path.glob("*m.tif*"))
    for maps, message in (([], "No map"), ([values], "is a ndarray"), ([whole.drop_vars("lower")], "lacks lower")):
        with pytest.raises(LVRasterError, match=message):
            mosaic(maps)

import json
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from compliance_checker.runner import CheckSuite, ComplianceChecker
from rasterio.env import get_gdal_config
from rasterio.warp import transform as reproject
from rio_cogeo import cog_validate

from lvraster import LVRasterError, LVRasterWarning, import_model, open_scene, plots, predict_scene, write_map
from lvraster.scenes.grid import Grid, north_up_grid, parse_crs
from lvraster.storage.gdal import cache_held_to
from lvraster.writers import geotiff
from lvraster.writers.staging import StagedMap
from tests.builders import LAYERS, NM, ROTATED, UTM, expected_map, read_map, write_geotiff
from tests.test_published import write_json

GRIDS = {
    "north-up": (UTM, "EPSG:32633"),
    "rotated": (ROTATED, "EPSG:32633"),
    "quarter turn": (Affine(0, 5, 364_000, 5, 0, 5_810_000), "EPSG:32633"),
    "degrees": (Affine(0.0005, 0, 61, 0, -0.0005, 36), "EPSG:4326"),
    "feet": (UTM, "EPSG:2263"),
    "no CRS": (UTM, None),
}


def layers_on(grid, model, values, folder):
    return predict_scene(model, open_scene(write_geotiff(folder / "in.tif", values, NM, *GRIDS[grid])).chunk(y=7, x=9))


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("name", ["m.tif", "m.nc"])
@pytest.mark.parametrize("grid", GRIDS)
def test_gdal_reopens_the_map_on_the_scenes_grid(model, values, tmp_path, grid, name, compress):
    counts = write_map(layers_on(grid, model, values, tmp_path), tmp_path / name, compress=compress)
    found, transform, crs = read_map(tmp_path / name)
    assert transform.almost_equals(GRIDS[grid][0], 1e-9)
    assert crs == GRIDS[grid][1] if GRIDS[grid][1] else not crs
    np.testing.assert_allclose(found, expected_map(model, values), rtol=2e-7)
    assert (counts.mapped, counts.novel) == (np.isfinite(found[0]).sum(), np.sum(found[4] > 1))
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("grid", ["north-up", "rotated"])
def test_a_geotiff_is_a_described_cog(model, values, tmp_path, grid):
    path, layers = tmp_path / "m.tif", layers_on(grid, model, values, tmp_path)
    tall = predict_scene(
        model, open_scene(write_geotiff(tmp_path / "tall.tif", np.tile(values, (1, 20, 1)), NM, *GRIDS[grid]))
    )
    write_map(tall, path)
    for file in (path, tmp_path / "m_flags.tif"):
        assert cog_validate(file, strict=True) == (True, [], [])
    with rasterio.open(path) as dataset, rasterio.open(tmp_path / "m_flags.tif") as flags:
        assert (dataset.descriptions, dataset.units) == (LAYERS, ("g/m2",) * 4 + ("1",))
        assert np.isnan(dataset.nodata)
        assert dataset.overviews(1)
        np.testing.assert_array_equal(flags.read(1)[:30], layers["flags"])
        upper, tags = dataset.read(3).astype(float), dataset.tags()
        stored = [float(dataset.tags(3)[f"STATISTICS_{key}"]) for key in ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV")]
    assert stored == pytest.approx([f(upper) for f in (np.nanmin, np.nanmax, np.nanmean, np.nanstd)])
    assert (tags["level"], tags["interval_method"], tags["target"], tags["unit"]) == ("0.95", "adaptive", "lma", "g/m2")
    assert (tags["promise"], tags["model_sha256"], tags["input"]) == (
        model.promise,
        model.sha256,
        str(tmp_path / "tall.tif"),
    )
    style = ElementTree.parse(tmp_path / "m.qml").find("pipe/rasterrenderer")
    assert (style.get("type"), style.get("band")) == ("singlebandpseudocolor", "1")
    assert 20 < float(style.get("classificationMin")) < float(style.get("classificationMax")) < 220


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    ("shape", "bigtiff"),
    [((1, 1), "no"), ((128, 128), "yes"), ((200, 3), "no"), ((301, 515), "yes"), ((5, 4300), "no")],
)
def test_a_cog_is_valid_and_its_overviews_hold_whole_pixels(tmp_path, monkeypatch, shape, bigtiff, compress):
    monkeypatch.setitem(geotiff._COG_OPTIONS, "bigtiff", bigtiff)
    rng = np.random.default_rng(0)
    block = np.array([*rng.normal(0, 9, (2, *shape)), rng.choice([0, 1, 8], shape)], "f4")
    block[:2, block[2] == 1] = np.nan
    staged = StagedMap({"a": {}, "b": {}}, {}, Grid(shape, UTM, parse_crs(32633)), tmp_path / "staged").create()
    staged.write((slice(0, shape[0]), slice(0, shape[1])), block)
    geotiff.write_geotiff(staged, tmp_path / "m.tif", separate=False, compress=compress)
    for path, expected in ((tmp_path / "m.tif", block[:2]), (tmp_path / "m_flags.tif", block[2:])):
        assert cog_validate(path, strict=True) == (True, [], [])
        with rasterio.open(path) as file:
            np.testing.assert_array_equal(file.read(), expected)
            levels = file.overviews(1)
            assert bool(levels) == (max(shape) > 128)
    pixels = set(zip(*np.nan_to_num(block).reshape(3, -1).tolist(), strict=True))
    for level in range(len(levels)):
        with rasterio.open(tmp_path / "m.tif", overview_level=level) as layers:
            with rasterio.open(tmp_path / "m_flags.tif", overview_level=level) as flags:
                overview = np.nan_to_num(np.vstack([layers.read(), flags.read()]))
            assert set(zip(*overview.reshape(3, -1).tolist(), strict=True)) <= pixels


@pytest.mark.parametrize("crs", [None, 32632])
def test_north_up_grids_of_one_pixel_size_share_a_lattice(crs):
    for east, angle in np.random.default_rng(0).uniform(0, (9000, 360), (5, 2)):
        grid = Grid((40, 9), Affine.translation(east, east) @ ROTATED @ Affine.rotation(angle), parse_crs(32633))
        upright = north_up_grid(grid, crs)
        edges = np.array(upright.bounds) / 5.2
        np.testing.assert_allclose(edges, edges.round(), rtol=0, atol=1e-6)
        corners = reproject(grid.crs, upright.crs, *(grid.transform @ np.array([[0, 9, 0, 9], [0, 0, 40, 40]])))
        margins = np.r_[np.min(corners, axis=1) - upright.bounds[:2], upright.bounds[2:] - np.max(corners, axis=1)]
        assert 0 <= margins.min() <= margins.max() < 5.2


@pytest.mark.parametrize("grid", ["north-up", "rotated", "degrees"])
def test_netcdf_has_no_cf_error(model, values, tmp_path, grid):
    write_map(layers_on(grid, model, values, tmp_path), tmp_path / "m.nc")
    CheckSuite.load_all_available_checkers()
    report = tmp_path / "report.json"
    ComplianceChecker.run_checker(
        str(tmp_path / "m.nc"), ["cf:1.9"], 0, "normal", output_filename=str(report), output_format="json"
    )
    checks = json.loads(report.read_text())["cf:1.9"]["high_priorities"]
    assert checks
    assert [message for check in checks for message in check["msgs"]] == []
    with xr.open_dataset(tmp_path / "m.nc") as dataset:
        assert dataset.prediction.ancillary_variables == "lower upper half_width novelty flags"
        assert dataset["flags"].flag_meanings.split()[3] == "novel_spectrum"
        assert dataset.model_sha256 == model.sha256


def test_one_file_for_each_layer(model, scene, values, tmp_path):
    write_map(predict_scene(model, open_scene(scene)), tmp_path / "m.tif", separate=True)
    files = [tmp_path / "m.tif", *(tmp_path / f"m_{layer}.tif" for layer in LAYERS[1:])]
    np.testing.assert_allclose([read_map(file)[0][0] for file in files], expected_map(model, values), rtol=2e-7)
    assert all(file.with_suffix(".qml").exists() for file in files)


@pytest.mark.parametrize("options", [{"north_up": True}, {"output_crs": "EPSG:4326"}, {"output_crs": 3035}])
def test_resampled_cells_take_all_layers_from_the_pixel_beneath(model, values, tmp_path, options):
    write_map(layers_on("rotated", model, values, tmp_path), tmp_path / "m.tif", **options)
    found, transform, crs = read_map(tmp_path / "m.tif")
    rows, columns = np.nonzero(np.isfinite(found[0]))
    x, y = reproject(crs, "EPSG:32633", *(transform @ (columns + 0.5, rows + 0.5)))
    source_columns, source_rows = np.floor(~ROTATED @ (np.array(x), np.array(y))).astype(int)
    assert transform.b == transform.d == 0
    assert rows.size > 0.95 * np.isfinite(values[0]).sum()
    np.testing.assert_allclose(
        found[:, rows, columns], expected_map(model, values)[:, source_rows, source_columns], rtol=2e-7
    )
    np.testing.assert_array_equal(read_map(tmp_path / "m_flags.tif")[0][0] == 1, np.isnan(found[0]))


@pytest.mark.parametrize("name", ["m.tif", "m.nc"])
def test_an_empty_scene_gives_an_empty_map_and_a_warning(model, values, tmp_path, name):
    with pytest.warns(LVRasterWarning, match="all nodata"):
        write_map(layers_on("rotated", model, np.full_like(values, -0.005), tmp_path), tmp_path / name)
    assert np.isnan(read_map(tmp_path / name)[0]).all()


def test_a_failure_leaves_the_earlier_map_untouched(model, scene, tmp_path):
    layers, path = predict_scene(model, open_scene(scene)), tmp_path / "maps" / "m.tif"
    write_map(layers, path)
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with pytest.raises(LVRasterError, match="--overwrite"):
        write_map(layers, path)
    with pytest.raises(LVRasterError, match="also an input"):
        write_map(layers, scene, overwrite=True)
    scene.write_bytes(scene.read_bytes()[:5000])
    with pytest.raises(LVRasterError, match="damaged"):
        write_map(layers, path, overwrite=True)
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


@pytest.mark.parametrize("victim, level", [("m.tif", None), ("m.tif", 0), ("m_flags.tif", None)])
def test_a_tile_that_gdal_lost_in_silence_is_noticed(model, scene, tmp_path, monkeypatch, victim, level):
    small, copy = open_scene(scene), rasterio.shutil.copy
    layers = predict_scene(model, open_scene(write_geotiff(tmp_path / "wide.tif", np.tile(small, (1, 1, 20)), NM)))

    def copy_with_a_hole(source, path, **options):
        copy(source, path, **options)
        if path.name == victim:
            with rasterio.open(path, overview_level=level) as dataset, path.open("r+b") as file:
                file.seek(int(dataset.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1)) + 10)
                file.write(bytes(20))

    monkeypatch.setattr(rasterio.shutil, "copy", copy_with_a_hole)
    with pytest.raises(LVRasterError, match="Could not write"):
        write_map(layers, tmp_path / "m.tif", compress=True)
    assert not list(tmp_path.glob("m*.tif"))


def test_gdals_cache_gets_its_size_back_whichever_thread_ends_last():
    before, holds = get_gdal_config("GDAL_CACHEMAX"), [cache_held_to(2**25), cache_held_to(2**25)]
    for hold in holds:
        hold.__enter__()
    for hold in holds:
        assert get_gdal_config("GDAL_CACHEMAX") == 2**25
        hold.__exit__(None, None, None)
    assert get_gdal_config("GDAL_CACHEMAX") == before


def test_replacing_a_map_removes_what_a_gis_cached_for_the_old_one(model, scene, tmp_path):
    stale = tmp_path / "m.tif.aux.xml"
    stale.write_text("<PAMDataset/>")
    write_map(predict_scene(model, open_scene(scene)), tmp_path / "m.tif")
    assert not stale.exists()


def test_layers_that_the_user_resampled(model, scene, tmp_path):
    layers = predict_scene(model, open_scene(scene))
    counts = write_map(layers.compute().rio.reproject(4326), tmp_path / "m.tif")
    assert (counts.masked, counts.mapped) == (0, np.isfinite(read_map(tmp_path / "m.tif")[0][0]).sum())
    with pytest.raises(LVRasterError, match="averaged"):
        write_map(layers.coarsen(x=2, y=2).mean(), tmp_path / "coarse.tif")


def test_an_earlier_maps_other_files_are_pointed_out(model, scene, tmp_path):
    layers = predict_scene(model, open_scene(scene))
    write_map(layers, tmp_path / "m.tif", separate=True)
    with pytest.warns(LVRasterWarning, match="m_lower.tif, m_upper.tif"):
        write_map(layers, tmp_path / "m.tif", overwrite=True)


def test_a_map_across_the_antimeridian_in_degrees(model, values, tmp_path):
    (x,), (y,) = reproject("EPSG:4326", "EPSG:32760", [180], [-16.8])
    scene = write_geotiff(tmp_path / "a.tif", values, NM, Affine(30, 0, x - 300, 0, -30, y), "EPSG:32760")
    write_map(predict_scene(model, open_scene(scene)), tmp_path / "m.tif", output_crs=4326)
    found, transform, _ = read_map(tmp_path / "m.tif")
    assert transform.c % 360 == pytest.approx(180, abs=0.01)
    assert np.isfinite(found[0]).sum() == pytest.approx(np.isfinite(values[0]).sum(), rel=0.05)


@pytest.mark.parametrize(("rmse", "panels"), [(12.0, 3), (0.0, 2)])
def test_a_published_models_empty_layers(scene, tmp_path, rmse, panels):
    write_json(tmp_path / "m.json", ["mean"], rmse)
    cube = open_scene(scene)
    layers = predict_scene(import_model(tmp_path / "m.json"), cube).compute()
    write_map(layers, tmp_path / "m.tif", separate=True)
    with rasterio.open(tmp_path / "m_novelty.tif") as novelty, rasterio.open(tmp_path / "m.tif") as prediction:
        assert {key: value for key, value in novelty.tags(1).items() if "STAT" in key} == {
            "STATISTICS_VALID_PERCENT": "0"
        }
        np.testing.assert_array_equal(prediction.read_masks(1), 255 * np.isfinite(layers.prediction))
    assert not [style.name for style in tmp_path.glob("*.qml") if '"nan' in style.read_text()]
    assert "no novelty" in (tmp_path / "m.qml").read_text()
    figure = plots.quicklook(layers, cube)
    assert sum(bool(panel.get_title()) for panel in figure.axes) == panels
    assert ("no intervals" in figure.get_supxlabel(), "no novelty" in figure.get_supxlabel()) == (not rmse, True)

import json
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from compliance_checker.runner import CheckSuite, ComplianceChecker
from rasterio.warp import transform as reproject
from rio_cogeo import cog_validate

from lvraster import LVRasterError, LVRasterWarning, open_scene, predict_scene, write_map
from tests.builders import LAYERS, NM, ROTATED, UTM, expected_map, read_map, write_geotiff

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

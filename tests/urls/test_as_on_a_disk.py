"""Sidecars, prefixes, masks and maps mean at a URL what they mean on a disk."""

import json

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

from lvraster import LVRasterError, extract, mosaic, open_scene, predict_batch, predict_scene, write_map
from tests.builders import NM, UTM, read_map, write_enmap, write_envi, write_geotiff


def with_gains_in_capitals(site, values):
    write_envi(site / "A.IMG", values, NM, data_gain_values="{" + ",".join(["0.5"] * NM.size) + "}", map_info=None)
    (site / "A.IMG").unlink()
    (site / "A.hdr").rename(site / "A.HDR")
    return write_geotiff(site / "A.TIF", values).name


def as_a_header_in_capitals(site, values):
    write_envi(site / "A.BIL", values, NM)
    return (site / "A.hdr").rename(site / "A.HDR").name


def with_a_list(name):
    def write(site, values):
        np.savetxt(site / name, NM + 4)
        return write_geotiff(site / "a.tif", values).name

    return write


def with_a_world_file(name):
    def write(site, values):
        (site / name).write_text("5\n0\n0\n-5\n1000\n9000\n")
        return write_geotiff(site / "a.tif", values, NM, None, None).name

    return write


def with_a_corrected_place(site, values):
    write_geotiff(site / "a.tif", values, NM)
    (site / "a.tif.aux.xml").write_text("<PAMDataset><GeoTransform>7, 2, 0, 9, 0, -2</GeoTransform></PAMDataset>")
    return "a.tif"


@pytest.mark.parametrize(
    "write",
    [
        with_gains_in_capitals,
        as_a_header_in_capitals,
        with_a_corrected_place,
        *map(with_a_list, ("a.wvl", "a_wavelengths.txt", "wavelengths.csv")),
        *map(with_a_world_file, ("a.tfw", "a.WLD")),
    ],
)
def test_sidecars_count_as_on_a_disk(site, copies, values, write):
    name = write(site, values)
    local, *remote = (open_scene(f"{place}/{name}") for place in copies())
    assert local.rio.transform().c != 0
    for cube in remote:
        np.testing.assert_array_equal(cube, local)
        np.testing.assert_array_equal(cube.wavelength, local.wavelength)
        assert cube.rio.transform() == local.rio.transform()


def test_a_sidecar_that_changes_or_goes_is_noticed_by_the_same_process(site, copies, scene, values):
    write_envi(site / "line.img", values, NM)
    header, point, held = (site / "line.hdr").read_text(), shapely.to_wkb([shapely.Point(UTM @ (9, 9))]), []
    for east in (364000, 365000):
        (site / "line.hdr").write_text(header.replace("364000", str(east)))
        pyogrio.raw.write(site / "P.shp", point, [np.array([east])], ["v"], geometry_type="Point", crs="EPSG:32633")
        (site / "P.dbf").replace(site / "P.DBF")
        for place in copies():
            held.append(open_scene(f"{place}/line.img"))
            assert held[-1].rio.transform().c == east
            assert extract(scene, f"{place}/P.shp").numbers("v").tolist() == [east]
    (site / "line.hdr").unlink()
    with pytest.raises(LVRasterError, match=r"without its \.hdr"):
        open_scene(f"{place}/line.img")


def test_a_reference_raster_keeps_its_mask(site, copies, scene, land):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"):
        write_geotiff(site / "lma.tif", np.nan_to_num(land.lma[None]))
        with rasterio.open(site / "lma.tif", "r+") as dataset:
            dataset.write_mask(np.indices(land.lma.shape)[0] < 9)
    local, *remote = (len(extract(scene, f"{place}/lma.tif")) for place in copies())
    assert remote == [local] * 2
    assert local <= 9 * land.lma.shape[1]


@pytest.mark.parametrize("given", ["/", "/*.tif", "/o*/*.tif", "/*/deep/", "/old/deep/"])
def test_a_prefix_or_a_pattern_takes_what_it_takes_on_a_disk(site, copies, values, model, given):
    (site / "old" / "deep").mkdir(parents=True)
    for name in ("a.tif", "b[1].tif", "old/c.tif", "old/deep/d.tif", "old/deep/e.tif"):
        write_geotiff(site / name, values, NM)
    write_geotiff(site / "clouds.tif", values[:1])
    write_map(predict_scene(model, open_scene(site / "a.tif")), site / "lma.nc")
    (site / "notes.csv").write_text("who,when\n")

    def statuses(number, place):
        inputs = predict_batch({"m": model}, [place + given], f"{site.parent}/maps{number}")["inputs"]
        return {entry["input"].removeprefix(place).rstrip("/"): entry["status"] for entry in inputs}

    local, remote = (statuses(*place) for place in enumerate(copies()[:2]))
    assert remote == local
    assert "done" in local.values()


def test_a_product_is_read_from_its_prefix_with_its_clouds(run, site, copies, values, model_file, tmp_path):
    write_enmap(site / "en", np.nan_to_num(values * 1e4, nan=-32768), NM, np.indices(values.shape[1:])[0] < 5)
    for number, place in enumerate(copies()[:2]):
        run("predict", f"{place}/en/", "-m", model_file, "--mask-clouds", "-o", f"{number}.tif")
    np.testing.assert_array_equal(*(read_map(tmp_path / f"{number}.tif")[0] for number in (0, 1)))
    assert np.isnan(read_map(tmp_path / "1.tif")[0][:, :5]).all()


def test_a_mask_of_any_format_leaves_a_rerun_nothing_to_do(site, copies, scene, values, model, tmp_path):
    write_envi(site / "mask.img", np.zeros_like(values[:1]), map_info=None)
    mask = f"{copies()[1]}/mask.img"
    assert [predict_batch({"m": model}, [scene], tmp_path / "maps", mask=mask)["done"] for _ in "12"] == [1, 0]


@pytest.mark.parametrize("name, options", [("m.tif", ["--separate"]), ("m.nc", [])])
def test_a_map_at_a_url_is_whole_and_keeps_its_name(run, site, copies, scene, model_file, name, options):
    run("predict", scene, "-m", model_file, "-o", site / name, "--above", 80, *options)
    local, in_bucket, on_server = copies()
    for given in (f"{in_bucket}/*{name[1:]}", f"{on_server}/{name}"):
        joined = mosaic([given])
        np.testing.assert_array_equal(joined.to_array(), mosaic([site / name]).to_array())
        assert json.loads(joined.attrs["sources"]) == [f"{given.rpartition('/')[0]}/{name}"]
    said = run("info", f"{in_bucket}/{name}", "--json")
    assert (said.out, said.err) == (run("info", f"{local}/{name}", "--json").out, "")
    run("mosaic", f"{in_bucket}/{name}", "-o", "again.tif")

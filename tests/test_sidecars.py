"""What lies beside a raster, and what makes one scene."""

import json
import os
import re
import shlex

import h5py
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.enums import ColorInterp
from rasterio.rio.main import main_group as rio

from lvraster import LVRasterError, LVRasterWarning, extract, open_scene
from lvraster.errors import warnings_to
from lvraster.sensors.deliveries import sort_out
from tests.builders import UTM, numbered, write_envi, write_geojson, write_geotiff

CUBE, CENTRES = numbered().astype("u2"), [450.5, 550, 650, 850]
AUX = """<PAMDataset><GeoTransform>9000, 30, 0, 5810000, 0, -30</GeoTransform>{}</PAMDataset>""".format(
    "".join(f'<PAMRasterBand band="{band}"><Scale>0.5</Scale></PAMRasterBand>' for band in range(1, 5))
)
PLACE = "{UTM, 1, 1, 364000, 5810000, 30, 30, 33, North, WGS-84}"


@pytest.mark.parametrize("is_newer", [False, True])
@pytest.mark.parametrize("kind", ["envi", "geotiff"])
def test_of_a_file_and_its_sidecar_the_newer_wins_with_a_warning(tmp_path, kind, is_newer):
    if kind == "envi":
        path = write_envi(tmp_path / "a.img", CUBE, map_info=PLACE, reflectance_scale_factor=10)
    else:
        with rasterio.open(path := write_geotiff(tmp_path / "a.tif", CUBE), "r+") as dataset:
            dataset.scales = [0.1] * 4
    sidecar = tmp_path / f"{path.name}.aux.xml"
    sidecar.write_text(AUX)
    os.utime(sidecar, (0, path.stat().st_mtime + (60 if is_newer else -60)))
    with pytest.warns(LVRasterWarning, match=r"a\.(hdr|tif) and a\.\w+\.aux\.xml disagree on the place and scaling"):
        cube = open_scene(path)
    np.testing.assert_allclose(cube, CUBE * (0.5 if is_newer else 0.1), rtol=1e-6)
    assert cube.rio.transform().c == (9000 if is_newer else 364_000)


def test_a_sidecar_that_only_completes_its_file_gets_a_warning_only_if_it_is_older(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", CUBE, transform=Affine.identity())
    (tmp_path / "a.tif.aux.xml").write_text(AUX)
    with warnings_to(pytest.fail):
        cube = open_scene(path)
    assert (cube.rio.transform().c, float(cube[0, 0, 0])) == (9000, 0.5)
    os.utime(tmp_path / "a.tif.aux.xml", (0, 0))
    with pytest.warns(LVRasterWarning, match="Delete it if it is a leftover"):
        open_scene(path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.wvl", '"band" "orband" "wl" "fwhm"\n' + "".join(f"{n} {9 - n} {c} 10\n" for n, c in enumerate(CENTRES, 1))),
        ("a_wavelengths.txt", "\n".join(map(str, CENTRES))),
        (
            "A.TIF.Wavelengths.csv",
            "Band,Wavelength (um)\n" + "".join(f"B{n},{c / 1e3}\n" for n, c in enumerate(CENTRES)),
        ),
        ("a_bands.csv", "index,center_nm,gain,fwhm_nm\n" + "".join(f"{n},{c},7,9\n" for n, c in enumerate(CENTRES))),
        ("a.json", json.dumps({"assets": {"data": {"eo:bands": [{"center_wavelength": c / 1e3} for c in CENTRES]}}})),
        ("a_metadata.json", json.dumps({"wavelengths": CENTRES, "fwhm": [9] * 4})),
        ("wavelengths.csv", ",".join(map(str, CENTRES))),
    ],
)
def test_wavelengths_as_converters_leave_them(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    with pytest.warns(LVRasterWarning, match=f"those in {name} are used"):
        assert open_scene(write_geotiff(tmp_path / "a.tif", CUBE)).wavelength.values.tolist() == CENTRES


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.wvl", "450\n550\n650"),
        ("ab.wvl", "450\n550\n650\n850"),
        ("a.json", "[1]"),
        ("a_meta.txt", "gain\n9\n9\n8\n8"),
    ],
)
def test_other_lists_are_not_taken_for_wavelengths(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert "wavelength" not in open_scene(write_geotiff(tmp_path / "a.tif", CUBE)).coords


@pytest.mark.parametrize("how", ["marked", "named", "unmarked"])
def test_an_alpha_band_is_a_mask(tmp_path, how):
    alpha = np.where(np.arange(5) < 3, 65535, 0) * np.ones((1, 3, 1))
    with rasterio.open(write_geotiff(tmp_path / "a.tif", np.vstack([CUBE, alpha]).astype("u2"), CENTRES), "r+") as file:
        if how == "marked":
            file.colorinterp = [*file.colorinterp[:4], ColorInterp.alpha]
        file.set_band_description(5, "Alpha" if how == "named" else "")
    for cube in (open_scene(tmp_path / "a.tif"), open_scene(tmp_path / "a.tif", wavelengths=CENTRES)):
        assert cube.wavelength[cube.good].values.tolist() == CENTRES
        np.testing.assert_array_equal(cube[:4], np.where(alpha, CUBE, np.nan))


def test_files_of_one_band_each_are_refused_with_a_way_to_stack_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [write_geotiff(tmp_path / f"B0{n}.jp2", band[None], driver="JP2OpenJPEG") for n, band in enumerate(CUBE)]
    plots = write_geojson(tmp_path / "p.geojson", shapely.points([UTM @ (0.5, 0.5)]))
    with pytest.raises(LVRasterError, match="one band each"):
        open_scene(tmp_path)
    with pytest.raises(LVRasterError, match="one band each") as refusal:
        extract(files, plots)
    rio(shlex.split(re.search("`rio (.*)`", str(refusal.value))[1]), standalone_mode=False)
    assert extract("scene.tif", plots).spectra.shape == (1, 4)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("S2B_MSIL2A_20240601T100559_N0510.SAFE/GRANULE/L2A/IMG_DATA/R10m/B02.jp2", "Sentinel-2.*rio stack.*-0.1"),
        ("S2B_MSIL1C_20240601T100559_N0510.SAFE/MTD_MSIL1C.xml", "not corrected for the atmosphere"),
        ("LC09_L2SP_192023_20240601_02_T1/LC09_L2SP_192023_20240601_02_T1_MTL.txt", "Landsat 8 or 9.*0.0000275"),
    ],
)
def test_a_product_that_is_not_read_is_named(tmp_path, name, words):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text("x")
    with pytest.raises(LVRasterError, match=words):
        open_scene(tmp_path / name.split("/")[0])


def test_pictures_and_masks_of_an_order_are_passed_over(tmp_path):
    stem = tmp_path / "20250407_035451_00_4001_ortho"
    write_geotiff(f"{stem}_sr.tif", CUBE, CENTRES)
    write_geotiff(f"{stem}_beta_udm.tif", np.zeros((8, 3, 5), "u1"))
    write_geotiff(tmp_path / "true_colour.tif", CUBE[:3].astype("u1"))
    assert len(sort_out([tmp_path])[1]) == 2
    np.testing.assert_array_equal(open_scene(tmp_path), CUBE)


def test_a_pace_swath_is_placed_by_its_latitudes_and_longitudes(tmp_path):
    line, pixel = np.mgrid[:3, :5]
    with h5py.File(tmp_path / "pace.nc", "w") as file:
        file.attrs["instrument"], file["sensor_band_parameters/wavelength_3d"] = "OCI", CENTRES
        file.create_dataset("geophysical_data/rhos", data=CUBE.transpose(1, 2, 0)).attrs["scale_factor"] = 0.01
        file["navigation_data/latitude"], file["navigation_data/longitude"] = 52 + 0.03 * line, 13 + 0.05 * pixel
    table = extract(tmp_path / "pace.nc", write_geojson(tmp_path / "p.geojson", shapely.points([(13.15, 52.03)]), 4326))
    np.testing.assert_allclose(table.spectra[0], CUBE[:, 1, 3] / 100, rtol=1e-6)

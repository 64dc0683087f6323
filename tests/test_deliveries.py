"""A product's other files: sidecars that belong to a scene or do not, and rasters that are not reflectance."""

import json
import shutil

import numpy as np
import pytest
import rioxarray
import xarray as xr

from lvraster import LVRasterError, LVRasterWarning, open_scene, predict_batch, predict_scene, write_map
from lvraster.sensors.opening import SceneOptions, read_scene
from tests.builders import LAYERS, NM, ROTATED, UTM, numbered, write_emit, write_enmap, write_envi, write_geotiff

LINE = "ang20231022t092801_000_L2A_OE_main_27577724"


def zipped(folder):
    return shutil.make_archive(folder, "zip", folder.parent, folder.name)


@pytest.mark.parametrize("dtype", ["<i2", "<f4"])
def test_a_geotiff_does_not_take_the_header_of_its_envi_namesake(tmp_path, dtype):
    write_envi(tmp_path / "line.img", numbered() * 100, NM[:4], dtype=dtype, reflectance_scale_factor=100)
    np.testing.assert_array_equal(open_scene(write_geotiff(tmp_path / "line.tif", numbered().astype("f4"))), numbered())
    np.testing.assert_allclose(open_scene(tmp_path / "line.hdr"), numbered(), rtol=1e-6)


def test_a_header_left_over_from_another_file_is_not_used(tmp_path):
    write_envi(tmp_path / "line.img", numbered(), dtype="<i2", reflectance_scale_factor=100).unlink()
    with pytest.warns(LVRasterWarning, match="line.hdr .* is not used"):
        cube = open_scene(write_geotiff(tmp_path / "line.tif", numbered().astype("f4")))
    np.testing.assert_array_equal(cube, numbered())


def test_a_geotiffs_own_header_counts_in_full_by_either_name_and_in_a_zip(tmp_path):
    (folder := tmp_path / "product").mkdir()
    keys = {"file_type": "TIFF", "bbl": "{1, 0, 1, 1}", "reflectance_scale_factor": 100, "data_ignore_value": 3}
    write_envi(folder / "a.img", numbered(), NM[:4], dtype="<i2", **keys).unlink()
    write_geotiff(folder / "a.tif", numbered().astype("i2"), transform=None, crs=None)
    expected = np.where((numbered() == 3) | (np.arange(4) == 1)[:, None, None], np.nan, numbered() / 100)
    for name in (folder / "a.tif", folder / "a.hdr", folder, zipped(folder), f"/vsizip/{folder}.zip/product/a.tif"):
        cube = open_scene(name)
        np.testing.assert_allclose(cube, expected, rtol=1e-6)
        assert (cube.wavelength.values.tolist(), cube.rio.crs) == (NM[:4].tolist(), "EPSG:32633")
        assert cube.rio.transform().almost_equals(ROTATED)


def test_what_a_gis_noted_beside_an_envi_file_counts(tmp_path):
    path = write_envi(tmp_path / "a.img", numbered(), NM[:4])
    notes = "<Scale>0.5</Scale><NoDataValue>3</NoDataValue>"
    bands = "".join(f'<PAMRasterBand band="{band}">{notes}</PAMRasterBand>' for band in (1, 2, 3, 4))
    (tmp_path / "a.img.aux.xml").write_text(f"<PAMDataset><SRS>EPSG:32733</SRS>{bands}</PAMDataset>")
    cube = open_scene(path)
    np.testing.assert_array_equal(cube, np.where(numbered() == 3, np.nan, numbered() / 2))
    assert (cube.rio.crs, cube.rio.transform().almost_equals(ROTATED)) == ("EPSG:32733", True)


def test_enmap_products_in_one_folder_keep_to_their_own_files(tmp_path):
    folder = write_enmap(tmp_path / "all", numbered(), NM[:4], numbered()[0] > 12)
    for file in write_enmap(tmp_path / "other", numbered() + 100, NM[4:8], numbered()[0] < 3).iterdir():
        file.rename(folder / file.name.replace("_001_", "_002_"))
    (image,) = folder.glob("*_002_*IMAGE.TIF")
    cube = open_scene(image, mask_clouds=True)
    assert (cube.wavelength[0], cube[0, 2, 4], cube.masked.sum()) == (NM[4], pytest.approx(0.0115), 2)
    crop = write_geotiff(image.with_stem(f"{image.stem}_crop"), numbered()[:, 1:].astype("f4"))
    np.testing.assert_array_equal(open_scene(crop), numbered()[:, 1:])
    with pytest.raises(LVRasterError, match="holds 2 scenes"):
        open_scene(folder)


def test_enmap_as_flat_data_in_a_zip(tmp_path):
    folder = write_enmap(tmp_path / "product", numbered(), NM[:4], numbered()[0] > 12)
    (image,) = folder.glob("*IMAGE.TIF")
    write_envi(image.with_suffix(".BSQ"), numbered(), interleave="bsq", dtype="<i2")
    image.unlink()
    header = image.with_suffix(".hdr").rename(image.with_suffix(".HDR"))
    for name in (folder, header, zipped(folder)):
        np.testing.assert_allclose(open_scene(name), numbered() / 1e4, rtol=1e-6)


@pytest.mark.parametrize(
    ("scene", "mask"),
    [
        ("001_20230403T143443_2309310_003", "002_20230403T143443_2309310_003"),
        ("002_20230403T143443", "003_20230403T143443"),
    ],
)
def test_an_emit_mask_is_found_across_versions_and_in_a_zip(tmp_path, scene, mask):
    (folder := tmp_path / "emit").mkdir()
    flags, table = np.zeros((8, 3, 5)), np.indices((3, 5))
    flags[0, 0] = 1
    path = write_emit(folder / f"EMIT_L2A_RFL_{scene}.nc", "reflectance", numbered(), *table)
    write_emit(folder / f"EMIT_L2A_MASK_{mask}.nc", "mask", flags, *table)
    write_emit(folder / "EMIT_L2A_MASK_003_20230403T143455.nc", "mask", flags + 1, *table)
    write_emit(folder / f"EMIT_L2A_RFLUNCERT_{scene}.nc", "reflectance_uncertainty", numbered(), *table)
    for name in (path, folder, zipped(folder), f"NETCDF:{path}:reflectance"):
        assert open_scene(name, mask_clouds=True).masked.sum() == 5


@pytest.mark.parametrize(
    ("name", "quantity"),
    [
        (f"{LINE}_UNC_ORT", "uncertainty"),
        ("emit20230403t143443_o09310_s000_l2a_rfluncert_b0106_v01.img", "uncertainty"),
        ("ang20190801t160747_rfl_uncertainty.img", "uncertainty"),
        ("f130612t01p00r05rdn_e_sc01_ort_img", "radiance"),
        ("AV320230926t201618_000_L1B_RDN_cbeae6f8_RDN", "radiance"),
        ("EMIT_L1B_RAD_001_20230403T143443.img", "radiance"),
        ("forest_VNIR_1800_rad.bsq", "radiance"),
        ("DESIS-HSI-L1C-DT0700655132_004-20220314T100426-V0220-SPECTRAL_IMAGE.bsq", "radiance"),
        ("PRS_L1_STD_OFFL_20200627102334_VNIR.bsq", "radiance"),
        ("EO1H1930232003224110KZ_L1T.dat", "radiance"),
    ],
)
def test_other_quantities_are_refused_by_their_names(model, tmp_path, name, quantity):
    path = write_envi(tmp_path / name, numbered(), NM[:4])
    for read in (open_scene, lambda path: predict_scene(model, rioxarray.open_rasterio(path))):
        with pytest.raises(LVRasterError, match=f"holds {quantity}"):
            read(path)


@pytest.mark.parametrize(
    "name", ["unc_forest.img", "site_L1.img", "bradford.img", "f130612t01p00r05rdn_refl_img_corr", "x_rad_atm.bsq"]
)
def test_innocent_names_pass(tmp_path, name):
    np.testing.assert_array_equal(open_scene(write_envi(tmp_path / name, numbered())), numbered())


def test_other_quantities_are_refused_by_what_they_say(model, tmp_path):
    with pytest.raises(LVRasterError, match="holds uncertainty"):
        open_scene(write_envi(tmp_path / "a.img", numbered(), description="{L2A surface retrieval uncertainty}"))
    cube = xr.DataArray(numbered(), dims=("band", "y", "x"))
    for array in (cube.rename("toa_radiance"), cube.assign_attrs(units="uW/cm^2/nm/sr"), cube.rename("rfl_unc")):
        array.to_netcdf(tmp_path / "a.nc")
        for read in (lambda array: open_scene(tmp_path / "a.nc"), lambda array: predict_scene(model, array)):
            with pytest.raises(LVRasterError, match="surface reflectance is needed"):
                read(array)


@pytest.fixture
def delivery(values, tmp_path):
    (folder := tmp_path / "delivery").mkdir()
    for line in (LINE, LINE.replace("0928", "1015")):
        for kind in ("RFL_ORT", "UNC_ORT", "RDN_ORT"):
            write_envi(folder / f"{line}_{kind}", values, NM)
        write_envi(folder / f"{line}_OBS_ORT", values[:11])
        (folder / f"{line}_RFL_ORT_QL.jpg").write_bytes(b"picture")
    (folder / "README.txt").write_text("Two lines.")
    return folder


@pytest.mark.parametrize("pattern", ["*.hdr", "*", None])
def test_a_batch_passes_over_a_deliverys_other_files_and_says_so(run, model_file, delivery, pattern):
    said = run(
        "predict",
        *(sorted(delivery.glob(pattern)) if pattern else [delivery]),
        "-m",
        model_file,
        "-o",
        "maps",
        "--json",
    )
    summary = json.loads(said.out)
    assert ["RFL_ORT" in entry["input"] for entry in summary["inputs"] if entry["status"] == "done"] == [True, True]
    assert summary["passed_over"] == len(list(delivery.glob(pattern or "*"))) - 2
    assert "Passed over" in said.err


def test_maps_and_masks_in_a_scenes_folder_are_no_scenes(model, scene, tmp_path):
    write_geotiff(tmp_path / "water.tif", numbered(1).astype("u1"))
    write_map(predict_scene(model, open_scene(scene)), tmp_path / "lma.nc")
    runs = [predict_batch({"lma": model}, [tmp_path], tmp_path) for _ in range(2)]
    assert [(run["done"], run["skipped"], run["failed"]) for run in runs] == [(1, 0, 0), (0, 1, 0)]


def test_radiance_without_its_reflectance_fails(model, delivery, tmp_path):
    inputs = [delivery / f"{LINE}_RFL_ORT", delivery / f"{LINE.replace('0928', '1015')}_RDN_ORT"]
    assert [entry["status"] for entry in predict_batch({"m": model}, inputs, tmp_path / "a")["inputs"]] == [
        "done",
        "failed",
    ]
    assert predict_batch({"m": model}, [delivery / f"{LINE}_UNC_ORT"], tmp_path / "b")["failed"] == 1


@pytest.mark.parametrize("name", ["m.tif", "m.nc"])
def test_a_map_is_known_for_what_it_is(run, model, model_file, scene, tmp_path, name):
    write_map(predict_scene(model, open_scene(scene)), tmp_path / name)
    found = read_scene(tmp_path / name, SceneOptions())
    assert (found.is_map, found.bands.names, found.grid.transform) == (True, LAYERS, UTM)
    assert "one of lvraster's maps" in run("predict", name, "-m", model_file, "-o", "again.tif", status=1).err

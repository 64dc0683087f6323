"""Real public scenes and tables. These skip unless LVRASTER_REFERENCE_DATA names their folder."""

import json
import shutil

import h5py
import numpy as np
import pytest
import rasterio

from lvraster import LVIntervalRegressor, LVRasterError, load_model, open_scene, read_table
from sample_scenes import products
from sample_scenes.landscape import simulate
from tests.builders import expected_map, read_map

CROP, ALL_FILL = (
    "aviris_ng/ang20150420t182808_corr_v1e_img_4200-4210_70-80.img",
    "aviris_ng/ang20140912t192359_corr_v1c_img_400-410_10-20.img",
)
POTSDAM, ELY = "enmap_potsdam/potsdam.tif", "tables/ely_plsr_data.csv"


@pytest.mark.parametrize("method", ["pls", "pcr", "kpls", "kpcr"])
def test_potsdam_from_plots_to_map(run, reference_data, tmp_path, method):
    scene, plots = reference_data / POTSDAM, reference_data / "enmap_potsdam/plots.gpkg"
    run("fit", scene, "--reference", plots, "--target", "vegetation_fraction", "--method", method, "-o", "veg.lvm")
    with rasterio.open(scene) as source:
        spectra, grid = (source.read(masked=True).filled(np.nan) * np.float32(1e-4), [source.transform, source.crs])
    spectra[:, np.nansum(spectra, axis=0) == 0] = np.nan
    for name in ("veg.tif", "veg.nc"):
        run("predict", scene, "-m", "veg.lvm", "-o", name)
        found, *found_grid = read_map(tmp_path / name)
        assert (np.isfinite(found).sum(axis=(1, 2)).tolist(), found_grid) == ([18_429] * 5, grid)
        np.testing.assert_allclose(found, expected_map(load_model(tmp_path / "veg.lvm"), spectra), rtol=2e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "mapped"), [(CROP, 100), (ALL_FILL, 0), (POTSDAM, 18_429), ("neon/sjer_crop.h5", 900)]
)
def test_a_leaf_model_maps_real_scenes_and_finds_them_novel(run, reference_data, tmp_path, name, mapped):
    scene = reference_data / name
    run("fit", reference_data / ELY, "--target", "LMA_g_m2", "--method", "pls", "--bands-like", scene, "-o", "m.lvm")
    for output in ("m.tif", "m.nc"):
        said = run("predict", scene, "-m", "m.lvm", "-o", output, "--input-scale", 100).err
        layers, transform, crs = read_map(tmp_path / output)
        assert np.isfinite(layers[0]).sum() == mapped
        assert np.sum(layers[4] > 1) >= 0.99 * mapped
        assert ("are novel" if mapped else "all nodata") in said
        if scene.suffix == ".img":
            with rasterio.open(scene) as source:
                assert (transform.almost_equals(source.transform, 1e-9), crs) == (True, source.crs)


def test_prisma_on_real_attributes(reference_data, tmp_path):
    attributes = json.loads((reference_data / "prisma/l2d_root_attributes.json").read_text())
    path = products.write_prisma(
        simulate(4, 8), tmp_path / "real.he5", attributes={k: v for k, v in attributes.items() if "Corrupted" not in k}
    )
    with h5py.File(path, "r+") as file:
        fields = file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"]
        fields.clear()
        for name, slots in (("VNIR", 66), ("SWIR", 173)):
            fields.create_dataset(f"{name}_Cube", (1210, slots, 1219), "u2", chunks=(1, slots, 1219))[700, :, 30] = (
                30_000 + np.arange(slots)
            )
    cube = open_scene(path)
    transform = cube.rio.transform()
    assert (cube.shape, cube.rio.crs, transform.a, transform.e) == ((230, 1210, 1219), "EPSG:32645", 30, -30)
    assert (transform.c, transform.f) == pytest.approx((172617.28, 2426872.5), abs=0.005)
    np.testing.assert_allclose(cube[[0, -1], 700, 30], [30_065 * 0.673376 / 65535, 30_000 / 65535], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("compatible_SpectraCWM", (102, 379), 382.206),
        ("corn_m5", (80, 700), 1100),
        ("ely_plsr_data", (178, 1901), 500),
        ("ensemble_plsr_sample_data", (264, 214), None),
        ("shift_lma", (463, 361), None),
        ("soilmoisture_dataset", (679, 125), 454),
    ],
)
def test_real_tables(reference_data, name, shape, first):
    table = read_table(reference_data / f"tables/{name}.csv")
    assert (table.spectra.shape, None if table.wavelengths is None else table.wavelengths[0]) == (shape, first)
    assert np.isfinite(table.spectra).all()


def test_the_table_with_no_skill_says_so(run, reference_data):
    fit = (
        "fit",
        reference_data / "tables/compatible_SpectraCWM.csv",
        "--target",
        "LMA_CWM",
        "-o",
        "m.lvm",
        "--overwrite",
    )
    assert "--group sample_id" in run(*fit).err
    assert "no skill" in run(*fit, "--group", "sample_id").err


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("aviris_ng/*nonortho.hdr", "data file.*is missing"),
        ("emit/*.nc", "mask file and holds no reflectance"),
        ("enmap_metadata/*.zip", "image is empty"),
    ],
)
def test_incomplete_products_are_refused_with_their_true_cause(reference_data, pattern, cause):
    with pytest.raises(LVRasterError, match=cause):
        open_scene(next(reference_data.glob(pattern)))


def test_the_real_emit_lookup_table_puts_pixels_at_their_coordinates(reference_data, tmp_path):
    mask = next(reference_data.glob("emit/*.nc"))
    path = shutil.copyfile(mask, tmp_path / "scene.nc")
    with h5py.File(path, "r+") as file:
        file["reflectance"] = np.dstack([file["location/lon"], file["location/lat"]])
        file["sensor_band_parameters/wavelengths"], file["sensor_band_parameters/fwhm"] = [500, 600], [8, 8]
    cube = open_scene(path, mask=mask).compute()
    assert np.nanmedian(np.hypot(cube[0] - cube.x, cube[1] - cube.y)) < 0.00054
    assert not cube.masked.values[np.isfinite(cube[0])].any()


def test_a_bare_geotiff_maps_once_it_is_described(run, reference_data, tmp_path):
    bare, described = next(reference_data.glob("neon/*.tif")), reference_data / "neon/sjer_crop.h5"
    np.savetxt(tmp_path / "nm.txt", open_scene(described).wavelength)
    run(
        "fit",
        reference_data / ELY,
        "--target",
        "LMA_g_m2",
        "--method",
        "pls",
        "--drop",
        "water",
        "--input-scale",
        0.01,
        "-o",
        "m.lvm",
    )
    predict = ("predict", bare, "-m", "m.lvm", "-o", "m.tif")
    assert "--wavelengths" in run(*predict, status=1).err
    assert "--input-scale 0.0001 " in run(*predict, "--wavelengths", "nm.txt", status=1).err
    assert (
        "1,600 of 1,600" in run(*predict, "--wavelengths", "nm.txt", "--input-scale", 0.0001, "--crs", "EPSG:32618").out
    )
    assert read_map(tmp_path / "m.tif")[2] == "EPSG:32618"


def test_novelty_tells_roofs_from_vegetation(reference_data):
    cube = open_scene(reference_data / POTSDAM)
    spectra = cube.values.reshape(224, -1).T
    ndvi = (spectra[:, 70] - spectra[:, 47]) / (spectra[:, 70] + spectra[:, 47])
    train, others = np.split(np.random.default_rng(0).permutation(np.flatnonzero(ndvi > 0.6)), [300])
    is_novel = LVIntervalRegressor().fit(spectra[train], ndvi[train]).predict_interval(spectra).novelty > 1
    assert is_novel[others].mean() <= 0.03
    assert is_novel[ndvi < 0.2].mean() >= 0.95

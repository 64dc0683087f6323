"""Stored chunks of every shape give the right pixels, and are inflated once."""

import gc
import pickle
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from lvraster import LVIntervalRegressor, LVRasterError, open_scene, predict_scene
from lvraster.scenes import scene as scene_module
from lvraster.scenes import survey
from lvraster.sensors.opening import SceneOptions, read_scene
from lvraster.storage import chunks, inflating
from lvraster.storage.arrays import NamedArrays
from lvraster.storage.gdal import GdalPixels
from lvraster.storage.hdf5_cubes import _Inflater, cube_pixels
from lvraster.storage.tiff import TiffTiles
from lvraster.storage.zips import Location
from tests.builders import NM, expected_map, numbered, read_map, write_envi, write_geotiff


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """A block is a tile of 16 × 16 pixels at most, and chunks that are larger than that come in parts."""
    monkeypatch.setattr(survey, "_SMALL_CUBE_VALUES", 0)
    monkeypatch.setattr(survey, "_PATCH", (2, 8))
    monkeypatch.setattr(scene_module, "_BLOCK_BYTES", 50_000)
    monkeypatch.setattr(chunks, "LARGEST_BLOCK_BYTES", 16 * 16 * 4 * NM.size)
    monkeypatch.setattr(chunks, "_LARGE_TILE_BYTES", 500)
    monkeypatch.setattr(inflating, "LARGEST_WHOLE_BYTES", 12_000)
    monkeypatch.setattr(inflating, "PART_BYTES", 3000)


@pytest.fixture
def inflations(monkeypatch):
    """How often each chunk, known by its first band, row and column, has been asked of its file."""
    seen = []

    def count(owner, name):
        def counting(self, *arguments):
            seen.append(tuple(span.start for span in arguments[-1]))
            return original(self, *arguments)

        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, counting)

    for owner, name in ((_Inflater, "__call__"), (TiffTiles, "_pieces"), (GdalPixels, "_read"), (NamedArrays, "_read")):
        count(owner, name)
    return lambda: Counter(seen)


@pytest.fixture
def line(values):
    """With no fill, so that the survey's patches suffice."""
    return np.tile(values[:, :, 4:17], (1, 2, 3))


def save(path, values, chunk, nm=NM, **encoding):
    cube = xr.DataArray(values, {"wavelength": ("band", nm)}, ("band", "y", "x"), "reflectance")
    if path.suffix == ".zarr":
        cube.to_zarr(path, encoding={"reflectance": {"chunks": chunk}}, consolidated=False)
    else:
        cube.to_netcdf(
            path, engine="h5netcdf", encoding={"reflectance": {"chunksizes": chunk, "zlib": True} | encoding}
        )
    return path


def tiled(path, values, side, **profile):
    return write_geotiff(path, values, NM[: len(values)], tiled=True, blockxsize=side, blockysize=side, **profile)


FORMS = {
    "tiles": lambda folder, line: save(folder / "a.nc", line, (10, 16, 16), shuffle=True),
    "whole bands": lambda folder, line: save(folder / "a.nc", line, (1, 60, 39)),
    "one chunk": lambda folder, line: save(folder / "a.nc", line, line.shape, shuffle=True),
    "checksums": lambda folder, line: save(folder / "a.nc", line, (1, 60, 39), fletcher32=True),
    "zarr": lambda folder, line: save(folder / "a.zarr", line, (12, 60, 39)),
    "tiff": lambda folder, line: tiled(folder / "a.tif", line, 16, compress="deflate"),
    "tiff, large tiles": lambda folder, line: tiled(folder / "a.tif", line, 32, compress="deflate", predictor=3),
    "tiff, by band": lambda folder, line: tiled(folder / "a.tif", line, 32, compress="deflate", interleave="band"),
    "tiff, lzw": lambda folder, line: tiled(folder / "a.tif", line, 16, compress="lzw"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_map_inflates_each_chunk_once(run, model, model_file, line, tmp_path, inflations, form):
    run("predict", FORMS[form](tmp_path, line), "-m", model_file, "-o", "map.tif", "--min-ndvi", -1)
    assert set(inflations().values()) == {1}
    found, expected = read_map(tmp_path / "map.tif")[0], expected_map(model, line)
    np.testing.assert_allclose(found[:4], expected[:4], atol=0.01 * np.nanmin(expected[3]))


def test_so_does_python_which_still_maps_the_cube_as_it_is_given(model, line, tmp_path, inflations):
    cube = open_scene(FORMS["tiles"](tmp_path, line))
    first = predict_scene(model, cube).prediction.values
    assert set(inflations().values()) == {1}
    held = cube.persist()
    cube[:, 0] = np.nan
    assert np.isnan(predict_scene(model, cube).prediction[0]).all()
    (tmp_path / "a.nc").unlink()
    np.testing.assert_allclose(predict_scene(model, held).prediction, first, rtol=1e-4)


def test_bands_that_no_model_needs_stay_packed(run, table, line, tmp_path, inflations):
    few = LVIntervalRegressor("pls", n_components=2, keep="1500-1700").fit(*table, wavelengths=NM)
    few.save(tmp_path / "few.lvm")
    run("predict", FORMS["whole bands"](tmp_path, line), "-m", "few.lvm", "-o", "map.tif", "--min-ndvi", 0.5)
    # Its own 11, 2 for NDVI, and 8 that show up fill.
    assert len(inflations()) <= 21
    red, infrared = line[NM == 660][0], line[NM == 840][0]
    expected = np.where((infrared - red) / (infrared + red) >= 0.5, expected_map(few.model_, line)[0], np.nan)
    np.testing.assert_allclose(read_map(tmp_path / "map.tif")[0][0], expected, rtol=1e-4)


def test_only_bands_that_seem_empty_are_read_in_full_before_a_refusal(run, model_file, line, tmp_path, inflations):
    line[30:34] = -0.01
    path = save(tmp_path / "a.nc", line, (1, 16, 16))
    assert "needs 1020-1080 nm" in run("predict", path, "-m", model_file, "-o", "map.tif", status=1).err
    assert inflations().total() < 0.6 * NM.size * 4 * 3


def test_a_band_that_is_empty_only_in_the_patches_is_kept(run, model_file, line, tmp_path):
    line[30, 1:] = np.nan
    run("predict", FORMS["tiles"](tmp_path, line), "-m", model_file, "-o", "map.tif")
    assert np.isfinite(read_map(tmp_path / "map.tif")[0][0]).all(axis=1).tolist() == [True] + [False] * 59


def spans(length):
    return st.lists(st.integers(0, length), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@settings(max_examples=60)
@given(
    st.tuples(*(st.sampled_from(sides) for sides in ([1, 4, 11], [1, 7, 40, 50], [9, 41, 45]))),
    st.sampled_from(["byx", "ybx", "yxb"]),
    st.sampled_from(["<f4", ">f4", "<i2", "<f8"]),
    st.booleans(),
    st.lists(st.tuples(spans(50), spans(45)), min_size=1, max_size=4),
)
def test_any_window_of_any_hdf5_chunks(tmp_path_factory, chunk, axes, dtype, shuffle, windows):
    path, order = tmp_path_factory.mktemp("chunks") / "a.h5", ["byx".index(axis) for axis in axes]
    values = numbered(11, 50, 45).astype(dtype)
    values[:, 40:] = 7
    with h5py.File(path, "w") as file:
        storage = {"chunks": tuple(np.take(chunk, order)), "compression": "gzip", "shuffle": shuffle, "fillvalue": 7}
        cube = file.create_dataset("a", tuple(np.take(values.shape, order)), dtype, **storage)
        # The last rows are never written.
        cube[tuple(slice(40 if axis == "y" else None) for axis in axes)] = values[:, :40].transpose(order)
        pixels = cube_pixels(Location(path), cube, axes)
    with ThreadPoolExecutor(3) as threads:
        for window, block in zip(windows, threads.map(lambda window: pixels.read(*window), windows), strict=True):
            np.testing.assert_array_equal(block, values[:, *window])


@pytest.mark.parametrize("layout", [{"tiled": True, "blockxsize": 32, "blockysize": 16}, {"blockysize": 16}])
@pytest.mark.parametrize(
    ("dtype", "storage", "is_left_to_gdal"),
    [
        ("i2", {}, False),
        ("i2", {"compress": "deflate", "predictor": 2}, False),
        ("f4", {"compress": "deflate", "predictor": 2}, False),
        ("f4", {"compress": "deflate", "predictor": 3}, False),
        ("f8", {"compress": "deflate", "predictor": 3}, False),
        ("i2", {"compress": "deflate", "endianness": "big"}, True),
        ("u2", {"compress": "deflate", "nbits": 12}, True),
        ("f4", {"compress": "deflate", "nbits": 16}, True),
        ("i2", {"compress": "deflate", "sparse_ok": True}, True),
        ("i2", {"compress": "zstd"}, True),
    ],
)
def test_tiff_tiles_are_read_as_gdal_reads_them(tmp_path, layout, dtype, storage, is_left_to_gdal):
    values = np.random.default_rng(0).uniform(0, 4000, (9, 37, 45)).astype(dtype)
    values[:, :16] = 0
    path = write_geotiff(tmp_path / "a.tif", values, **layout, **storage)
    pixels = read_scene(path, SceneOptions()).pixels
    assert isinstance(pixels.chunks, GdalPixels) == is_left_to_gdal
    with rasterio.open(path) as dataset:
        for window in (np.s_[15:18, 30:34], np.s_[0:37, 0:45]):
            np.testing.assert_array_equal(pixels.read(*window), dataset.read()[:, *window])


def test_a_variable_for_each_band(line, tmp_path, inflations):
    bands = xr.Dataset({f"band_{number}": (("y", "x"), band) for number, band in enumerate(line[:12], 1)})
    bands.to_zarr(tmp_path / "a.zarr", encoding={name: {"chunks": (60, 39)} for name in bands}, consolidated=False)
    np.testing.assert_array_equal(open_scene(tmp_path / "a.zarr"), line[:12])
    assert inflations() == {(band, 0, 0): 1 for band in range(12)}


@pytest.mark.parametrize("form", ["tiles", "one chunk", "tiff"])
def test_a_damaged_chunk_is_refused(line, tmp_path, form):
    path = FORMS[form](tmp_path, line)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(LVRasterError, match="damaged"):
        open_scene(path).compute()


def test_a_full_temporary_folder_stops_only_what_needs_it(run, model_file, line, tmp_path, monkeypatch):
    def disk_usage(folder, real=shutil.disk_usage):
        return SimpleNamespace(free=1000) if folder == tempfile.gettempdir() else real(folder)

    monkeypatch.setattr(shutil, "disk_usage", disk_usage)
    run("predict", FORMS["tiles"](tmp_path, line), "-m", model_file, "-o", "a.tif")
    refusal = run("predict", FORMS["whole bands"](tmp_path, line), "-m", model_file, "-o", "b.tif", status=1)
    assert "point TMPDIR at a larger disk" in refusal.err


def test_the_scratch_file_stays_behind_in_travel_and_goes_with_its_scene(line, tmp_path, inflations):
    scene = read_scene(FORMS["whole bands"](tmp_path, line), SceneOptions())
    scene.read(*np.s_[0:2, 0:39])
    travelled, scratch = pickle.dumps(scene), scene.pixels.pixels.spool._file
    assert len(travelled) < 5000
    np.testing.assert_array_equal(pickle.loads(travelled).read(*np.s_[7:9, 0:39]), line[:, 7:9])
    assert set(inflations().values()) == {1}
    del scene
    gc.collect()
    assert scratch.closed


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
@pytest.mark.parametrize("fill", [None, "one value", "declared", "flat"])
def test_a_view_of_a_flat_file_shows_no_fill(line, tmp_path, interleave, fill):
    expected, good = line.copy(), np.arange(NM.size) != 3
    if fill:
        where = np.s_[:, 21, 9] if fill == "flat" else np.s_[5, 21, 9]
        line[where], expected[where] = {"one value": -9999, "declared": -1, "flat": 0}[fill], np.nan
    path = write_envi(tmp_path / "a.img", line, NM, interleave, offset=12, data_ignore_value=-1)
    view = (
        read_scene(path, SceneOptions()).needing(np.flatnonzero(good)).crop(*np.s_[5:50, 2:30]).view(*np.s_[9:30, 1:20])
    )
    np.testing.assert_array_equal(view[good], expected[good, 14:35, 3:22])
    assert view.flags.writeable == (fill is not None or interleave == "bsq" or sys.platform != "linux")

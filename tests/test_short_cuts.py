"""Each short cut past a library reads what that library reads, from files that it wrote with varied options."""

import h5py
import numpy as np
import pytest
import rasterio
from affine import Affine

from lvraster import LVRasterError, open_scene
from lvraster.errors import warnings_to
from lvraster.sensors.recognition import Reading, read_format
from lvraster.storage import chunks, inflating
from lvraster.storage.hdf5_cubes import cube_pixels
from lvraster.storage.tiff import TiffTiles
from lvraster.storage.zips import Location
from tests.builders import write_geotiff


def drawn(rng, dtypes):
    shape = rng.integers([2, 5, 5], [9, 50, 50])
    return rng.integers(1, 120, shape).astype(rng.choice(dtypes))


def assert_reads(pixels, expected, rng):
    for _ in range(4):
        rows, columns = (
            slice(*np.sort(rng.choice(side + 1, 2, replace=False)).tolist()) for side in expected.shape[1:]
        )
        np.testing.assert_array_equal(pixels.read(rows, columns), expected[:, rows, columns])
        if getattr(pixels, "is_viewable", False):
            np.testing.assert_array_equal(pixels.view(rows, columns), expected[:, rows, columns])


@pytest.mark.parametrize("seed", range(80))
def test_hdf5_offsets_and_chunks(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    values, axes = (
        drawn(rng, ["<i2", ">i2", "<u2", "<f4", ">f4", "<f8", "u1", "<f2"]),
        rng.choice(["byx", "ybx", "yxb"]),
    )
    stored = values.transpose(["byx".index(axis) for axis in axes])
    tiled = {"chunks": tuple(rng.integers(1, stored.shape)), "shuffle": bool(rng.integers(2))}
    layouts = [{}, {}, {"external": [(tmp_path / "raw", 0, h5py.h5f.UNLIMITED)]}, tiled, tiled | {"compression": "lzf"}]
    layouts += [tiled | {"compression": "gzip", "fletcher32": checked} for checked in (False, False, False, True)]
    options = {"userblock_size": int(rng.choice([0, 512])), "libver": rng.choice(["earliest", "latest"]).item()}
    with h5py.File(tmp_path / "data.h5", "w", **options) as file:
        file["before"] = np.zeros(rng.integers(1, 99))
        cube = file.create_dataset("cube", stored.shape, stored.dtype, fillvalue=7, **rng.choice(layouts))
        if length := len(stored) if cube.external else rng.choice([len(stored), len(stored), len(stored) // 2, 0]):
            cube[:length] = stored[:length]
        file["link"] = h5py.SoftLink("/cube")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["cube"], file["link"] = stored[::-1], h5py.ExternalLink("data.h5", "cube")
    monkeypatch.setattr(inflating, "LARGEST_WHOLE_BYTES", rng.choice([50, 2**30]))
    path = tmp_path / rng.choice(["data.h5", "other.h5"])
    with h5py.File(path) as file:
        pixels, expected = cube_pixels(Location(path), file["link"], str(axes)), file["link"][()]
    assert_reads(pixels, expected.transpose([axes.index(axis) for axis in "byx"]), rng)


def test_hdf5_numbers_of_an_odd_precision(tmp_path):
    kind = h5py.h5t.STD_I16LE.copy()
    kind.set_precision(12)
    kind.set_offset(4)
    values = np.arange(-30, 30).reshape(3, 4, 5)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"cube", kind, h5py.h5s.create_simple(values.shape))
        file["cube"][:] = values
        pixels = cube_pixels(Location(tmp_path / "a.h5"), file["cube"], "byx")
    assert_reads(pixels, values, np.random.default_rng(0))


def test_a_virtual_dataset_without_its_source_is_refused(tmp_path):
    layout = h5py.VirtualLayout((3, 4, 5), "f4")
    layout[:] = h5py.VirtualSource("gone.h5", "cube", (3, 4, 5))
    with h5py.File(tmp_path / "a.h5", "w") as file, pytest.raises(LVRasterError, match=r"gone\.h5, which is missing"):
        cube_pixels(Location(tmp_path / "a.h5"), file.create_virtual_dataset("cube", layout), "byx")


@pytest.mark.parametrize("seed", range(60))
def test_geotiff_tiles(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    values = drawn(rng, ["i2", "u2", "i4", "f4", "f8"])
    options = {
        "compress": rng.choice(["none", "deflate", "deflate", "lzw"]),
        "predictor": rng.choice([1, 2, 3] if values.dtype.kind == "f" else [1, 2]),
        "endianness": rng.choice(["little"] * 4 + ["big"]),
        "bigtiff": rng.choice(["yes", "no"]),
        **rng.choice([{"tiled": True, "blockxsize": 16, "blockysize": 32}, {"blockysize": 7}]),
    }
    monkeypatch.setattr(chunks, "_LARGE_TILE_BYTES", 1)
    monkeypatch.setattr(inflating, "PART_BYTES", rng.choice([500, 2**20]))
    path = write_geotiff(tmp_path / "a.tif", values, **options)
    pixels = read_format(str(path), Reading()).pixels
    assert isinstance(pixels.chunks, TiffTiles) == (options["compress"] != "lzw" and options["endianness"] == "little")
    with rasterio.open(path) as dataset:
        assert_reads(pixels, dataset.read(), rng)


@pytest.mark.parametrize("seed", range(40))
def test_envi_headers_and_offsets(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values, size = drawn(rng, ["u1", "i2", "u2", "i4", "u4", "f4", "f8"]), rng.uniform(0.5, 30)
    transform = Affine.translation(*rng.uniform(1e5, 5e5, 2)) @ Affine.rotation(rng.choice([0, 0, 30, -75]))
    options = {"interleave": rng.choice(["bsq", "bil", "bip"]), "suffix": rng.choice(["add", "replace"]), "nodata": 5}
    crs = f"EPSG:{rng.choice([32633, 32719, 3035, 2154, 26915])}"
    with rasterio.Env(GDAL_PAM_ENABLED=bool(seed % 2)):
        path = tmp_path / "a.img"
        write_geotiff(path, values, None, transform @ Affine.scale(size, -size), crs, driver="ENVI", **options)
        with rasterio.open(path, "r+") as dataset:
            dataset.scales, dataset.offsets = rng.uniform(0.01, 1, (2, len(values))).round(3)
    with warnings_to(pytest.fail):
        cube = open_scene(path)
    with rasterio.open(path) as dataset:
        stored = dataset.read(masked=True, out_dtype=float).filled(np.nan)
        expected = stored * np.reshape(dataset.scales, (-1, 1, 1)) + np.reshape(dataset.offsets, (-1, 1, 1))
        assert cube.rio.transform().almost_equals(dataset.transform, 1e-6)
        assert cube.rio.crs == dataset.crs
    # A pixel with one value in three bands or more is fill.
    varies = np.fmax.reduce(stored) > np.fmin.reduce(stored)
    np.testing.assert_allclose(cube.values[:, varies], expected[:, varies], rtol=1e-6)

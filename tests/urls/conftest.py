"""Servers on 127.0.0.1, one of our own and moto for S3, and the scenes that they serve."""

import shutil
import socket
import subprocess
import sys
import time
import urllib.request
import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pytest
from obstore.store import S3Store

from lvraster import open_scene
from lvraster.storage import stores
from tests.builders import NM, ROOT, write_emit, write_enmap, write_envi, write_geotiff
from tests.servers import RangeServer, cloud_variables


@pytest.fixture(scope="module")
def folder(land, model, tmp_path_factory):
    """One simulated scene of several blocks, in each format."""
    folder, rng = tmp_path_factory.mktemp("served"), np.random.default_rng(0)
    values = np.tile(land.reflectance(NM).transpose(2, 0, 1), (1, 12, 4))
    values = (values + rng.normal(0, 1e-3, values.shape)).astype("f4")
    whole = np.nan_to_num(values * 1e4, nan=-9999).astype("i2")
    write_geotiff(folder / "tiled.tif", values, NM, tiled=True, blockxsize=32, blockysize=32, compress="deflate")
    write_geotiff(folder / "large tiles.tif", values, NM, tiled=True, compress="deflate")
    write_envi(folder / "line.img", values, NM)
    write_envi(folder / "bsq.dat", whole, NM, "bsq", "<i2", reflectance_scale_factor=10000)
    write_geotiff(folder / "gdal.img", values, crs="EPSG:3035", driver="ENVI")
    with (folder / "gdal.hdr").open("a") as header:
        header.write("wavelength = {" + ",".join(map(str, NM)) + "}\n")
    open_scene(folder / "tiled.tif").to_netcdf(folder / "cube.nc", engine="h5netcdf")
    write_emit(folder / "emit.nc", "reflectance", np.nan_to_num(values, nan=-9999), *np.indices(values.shape[1:]))
    (image,) = write_enmap(folder / "enmap", whole, NM, np.zeros(values.shape[1:])).glob("*SPECTRAL*")
    with h5py.File(folder / "neon.h5", "w") as file:
        site = file.create_group("SJER/Reflectance")
        cube = site.create_dataset(
            "Reflectance_Data", data=whole.transpose(1, 2, 0), chunks=(40, 30, 20), compression=4
        )
        cube.attrs["Scale_Factor"], site["Metadata/Spectral_Data/Wavelength"] = 1e4, NM
        site["Metadata/Coordinate_System/EPSG Code"] = "32611"
        site["Metadata/Coordinate_System/Map_Info"] = (
            "UTM, 1, 1, 257000, 4112000, 1, 1, 11, North, WGS-84, units=Meters, 0"
        )
    shutil.copy(ROOT / "sample_scenes" / "prisma_simulated.he5", folder / "prisma.he5")
    with zipfile.ZipFile(folder / "packed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("line.img", "line.hdr"):
            archive.write(folder / name, name)
    model.save(folder / "lma.lvm")
    (folder / "enmap.txt").write_text(f"enmap/{image.name}")
    return folder


@pytest.fixture
def server(folder, monkeypatch):
    monkeypatch.setattr(stores, "_FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.setattr(stores, "_LONGEST_PAUSE_SECONDS", 0.01)
    with RangeServer(folder) as server:
        yield server


@pytest.fixture(scope="module")
def moto(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
        try:
            for _ in range(600):
                with suppress(OSError):
                    urllib.request.urlopen(
                        urllib.request.Request(f"http://127.0.0.1:{port}/scenes", method="PUT")
                    ).close()
                    break
                time.sleep(0.1)
            store = S3Store("scenes", endpoint=f"http://127.0.0.1:{port}", client_options={"allow_http": True})
            for path in filter(lambda path: path.is_file(), folder.rglob("*")):
                store.put(path.relative_to(folder).as_posix(), path)
            yield f"127.0.0.1:{port}", store
        finally:
            process.kill()


@pytest.fixture
def bucket(moto, monkeypatch):
    for name, value in cloud_variables(moto[0]).items():
        monkeypatch.setenv(name, value)
    return moto[1]


@pytest.fixture
def site(tmp_path):
    (site := tmp_path / "site").mkdir()
    return site


@pytest.fixture
def copies(site, bucket, tmp_path):
    """Uploads the `site` as it is now, and gives its names on the disk, in the bucket and on a web server."""

    def copies():
        for path in filter(lambda path: path.is_file(), site.rglob("*")):
            bucket.put(f"{tmp_path.name}/{path.relative_to(site).as_posix()}", path)
        return str(site), f"s3://scenes/{tmp_path.name}", server.url

    with RangeServer(site) as server:
        yield copies

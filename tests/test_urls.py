"""Inputs at URLs, from servers on 127.0.0.1: one of our own, and moto for S3."""

import json
import pickle
import re
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
import zipfile
from contextlib import nullcontext, suppress

import h5py
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from distributed import Client, LocalCluster
from obstore.store import S3Store

from lvraster import (
    LVRasterError,
    extract,
    load_model,
    mosaic,
    open_scene,
    predict_batch,
    predict_scene,
    read_table,
    write_map,
)
from lvraster.errors import require
from lvraster.files.urls import download_bar
from lvraster.storage import logins, stores
from lvraster.storage.buckets import BucketPath
from lvraster.storage.gdal import open_gdal, pixels_of_dataset
from lvraster.storage.remote import Remote, local_copy
from tests.builders import (
    NM,
    ROOT,
    UTM,
    expected_map,
    read_map,
    write_csv,
    write_emit,
    write_enmap,
    write_envi,
    write_geojson,
    write_geotiff,
)
from tests.servers import EarthdataServer, RangeServer, cloud_variables

SECRET = "X-Amz-Signature=hush"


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


@pytest.mark.parametrize(
    "name",
    [
        "tiled.tif",
        "large tiles.tif",
        "line.img",
        "line.hdr",
        "bsq.dat",
        "gdal.img",
        "cube.nc",
        "emit.nc",
        "neon.h5",
        "prisma.he5",
        "enmap",
        "packed.zip",
    ],
)
def test_every_format_gives_the_bits_of_the_local_map(run, folder, server, bucket, tmp_path, name):
    name = (folder / "enmap.txt").read_text() if name == "enmap" else name
    maps = []
    for number, place in enumerate((folder, server.url, "s3://scenes")):
        address = f"{place}/{name.replace(' ', '%20') if number == 1 else name}"
        run("predict", address, "-m", f"{place}/lma.lvm", "-o", f"{number}.tif")
        maps.append(read_map(tmp_path / f"{number}.tif"))
    for layers, *grid in maps[1:]:
        assert (layers.tobytes(), grid) == (maps[0][0].tobytes(), list(maps[0][1:]))
    assert server.sent < 1.3 * (folder / name.replace(".hdr", ".img")).stat().st_size


@pytest.mark.parametrize("name", ["tiled.tif", "gdal.img", "neon.h5", "cube.nc"])
def test_info_and_an_area_move_only_their_share(run, folder, server, name):
    size = (folder / name).stat().st_size
    west, south, east, north = json.loads(run("info", f"{server.url}/{name}", "--json").out)["bounds"]
    assert server.sent < 0.1 * size
    area = f"{west},{north - (north - south) / 10},{east},{north}"
    run("predict", f"{server.url}/{name}", "-m", folder / "lma.lvm", "-o", "m.tif", "--area", area)
    assert server.sent < 0.4 * size


@pytest.mark.parametrize("fault", [{"busy_share": 0.2}, {"has_ranges": False}])
@pytest.mark.parametrize("name", ["tiled.tif", "line.img", "neon.h5"])
def test_a_busy_or_simple_server_gives_the_same(folder, server, name, fault):
    vars(server).update(fault)
    np.testing.assert_array_equal(open_scene(f"{server.url}/{name}"), open_scene(folder / name))


@pytest.mark.parametrize("lifetime", [1e4, 1e6])
@pytest.mark.parametrize("name", ["tiled.tif", "line.img", "gdal.img", "neon.h5"])
def test_a_server_that_dies_gives_one_line_and_no_output(run, folder, server, tmp_path, name, lifetime):
    server.lifetime = lifetime
    said = run("predict", f"{server.url}/{name}?{SECRET}", "-m", folder / "lma.lvm", "-o", "m.tif", status=1).err
    assert said.splitlines() == [said.strip()]
    assert "Cannot reach" in said
    assert "hush" not in said
    assert not list(tmp_path.iterdir())


def test_each_refusal_has_its_line(server, bucket, folder):
    with pytest.raises(LVRasterError, match=r"none\.tif was not found"):
        open_scene("s3://scenes/none.tif")
    cube = open_scene(f"{server.url}/bsq.dat")
    (folder / "bsq.dat").touch()
    with pytest.raises(LVRasterError, match="has changed since it was opened"):
        cube.compute()
    server.signature = SECRET
    with pytest.raises(LVRasterError, match=r"line\.img may not be read\. If the URL is signed, it may have expired"):
        open_scene(f"{server.url}/line.img?X-Amz-Signature=old")


@pytest.mark.parametrize("form", [{"zarr_format": 2}, {"zarr_format": 3}, {"shards": (60, 44, 22)}])
def test_zarr_in_a_bucket_is_read_as_on_a_disk(run, bucket, folder, values, tmp_path, form):
    cube = open_scene(write_geotiff(tmp_path / "scene.tif", values, NM)).load().rename("reflectance")
    encoding = {"reflectance": {"chunks": (20, 11, 11), "shards": form.pop("shards", None)}}
    cube.transpose("x", "band", "y").to_zarr(
        local := tmp_path / "a.zarr", encoding=encoding, consolidated=False, **form
    )
    prefix = f"zarr/{tmp_path.name}"
    for path in filter(lambda path: path.is_file(), local.rglob("*")):
        bucket.put(f"{prefix}/{path.relative_to(tmp_path).as_posix()}", path)
    remote = open_scene(f"s3://scenes/{prefix}/a.zarr/")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(remote.data)), cube)
    assert remote.rio.transform() == cube.rio.transform()
    batch = ["predict", f"s3://scenes/{prefix}/", "-m", folder / "lma.lvm", "-o", "maps"]
    assert "1 done" in run(*batch).out
    assert "1 skipped" in run(*batch).out
    chunk = max(local.glob("reflectance/**/*0"), key=lambda path: path.is_file() and path.stat().st_size)
    bucket.put(f"{prefix}/{chunk.relative_to(tmp_path).as_posix()}", b"other")
    with pytest.raises(LVRasterError, match="has changed since it was opened"):
        remote.compute()


def test_a_signature_for_one_object_says_that_sidecars_are_not_read(run, server):
    server.signature = SECRET
    assert not run("info", f"{server.url}/tiled.tif?{SECRET}").err
    server.only = "/tiled.tif"
    (server.folder / "tiled.tif").touch()
    assert "is read without any sidecar" in run("info", f"{server.url}/tiled.tif?{SECRET}").err


def test_no_signature_reaches_a_message_a_map_or_a_ledger(run, server, tmp_path):
    server.signature = SECRET
    scenes = [f"{server.url}/{name}?{SECRET}" for name in ("tiled.tif", "line.img", "none.tif")]
    command = ["predict", *scenes, "-m", f"{server.url}/lma.lvm?{SECRET}", "-o", "maps"]
    said = run(*command, status=1)
    assert "2 done" in said.out
    assert "hush" not in said.out + said.err + repr(open_scene(scenes[0]).attrs)
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"hush" in path.read_bytes()]
    with rasterio.open("maps/line_lma.tif") as dataset:
        assert dataset.tags()["input"] == f"{server.url}/line.img"
    assert "2 skipped" in run(*command, status=1).out


def test_a_prefix_stands_for_its_scenes_and_a_rerun_goes_by_etag(bucket, folder, model, values, tmp_path):
    for name in ("line.img", "line.hdr", "tiled.tif", "lma.lvm"):
        bucket.put(f"flight/{name}", folder / name)
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=2, scheduler_kwargs={"dashboard": False}, **options) as cluster, Client(cluster):
        first = predict_batch({"m": model}, ["s3://scenes/flight/"], tmp_path / "maps")
    assert (first["done"], first["passed_over"]) == (2, 2)
    bucket.put("flight/tiled.tif", write_geotiff(tmp_path / "new.tif", values, NM))
    again = predict_batch({"m": model}, ["s3://scenes/flight/*i*"], tmp_path / "maps")
    assert [entry["status"] for entry in again["inputs"][:2]] == ["skipped", "done"]


@pytest.mark.parametrize("name", ["tiled.tif", "line.img", "gdal.img", "neon.h5"])
def test_workers_in_other_processes_fetch_for_themselves(run, folder, server, tmp_path, name):
    run("predict", folder / name, "-m", folder / "lma.lvm", "-o", "local.tif")
    run("predict", f"{server.url}/{name}", "-m", folder / "lma.lvm", "-o", "remote.tif", "--workers", 2)
    assert read_map(tmp_path / "remote.tif")[0].tobytes() == read_map(tmp_path / "local.tif")[0].tobytes()


def test_tables_plots_models_and_maps(run, folder, server, table, model):
    write_csv(folder / "rows.csv", table[0], lma=table[1])
    square = shapely.to_wkb([shapely.box(*UTM @ (5, 15), *UTM @ (15, 5))])
    pyogrio.raw.write(folder / "zone.shp", square, [np.ones(1)], ["v"], geometry_type="Polygon", crs="EPSG:32633")
    run("predict", folder / "tiled.tif", "-m", folder / "lma.lvm", "-o", folder / "map.tif")
    rows, zone, lma, mapped = (f"{server.url}/{name}" for name in ("rows.csv", "zone.shp", "lma.lvm", "map.tif"))
    assert (load_model(lma).sha256, len(read_table(rows))) == (model.sha256, 240)
    run("fit", rows, "--target", "lma", "--method", "pls", "-o", "m.lvm")
    run("extract", f"{server.url}/tiled.tif", "--reference", zone, "--area", zone, "-o", "t.csv")
    assert read_table("t.csv").numbers("pixels").tolist() == [100]
    assert "flags" not in run("zonal", mapped, "--zones", zone, "-m", lma, "-o", "z.csv").err
    assert "Cannot write to the web server" in run("mosaic", mapped, "-o", f"{server.url}/m.tif", status=1).err


def fetched(bucket, key, tmp_path):
    (path := tmp_path / key.replace("/", "_")).write_bytes(bytes(bucket.get(key).bytes()))
    return path


def test_outputs_go_to_a_bucket(run, bucket, folder, model, table, tmp_path):
    command = ["predict", folder / "tiled.tif", "-m", folder / "lma.lvm", "-o"]
    assert "s3://scenes/out/a b.tif:" in run(*command, "s3://scenes/out/a b.tif", "--quicklook").out
    assert not list(tmp_path.iterdir())
    assert "exists" in run(*command, "s3://scenes/out/a b.tif", status=1).err
    assert "also an input" in run("mosaic", "s3://scenes/m.tif", "-o", "s3://scenes/m.tif", "--overwrite", status=1).err
    bucket.put("out/a b.tif.aux.xml", b"old")
    run(*command, "s3://scenes/out/a b.tif", "--overwrite")
    names = {found["path"].removeprefix("out/a b") for found in bucket.list("out").collect()}
    assert names == {".tif", ".qml", ".qlr", "_flags.tif", "_flags.qml", "_quicklook.png"}
    run(*command, "local.tif")
    run("mosaic", "s3://scenes/out/a b.tif", "-o", "s3://scenes/out/mosaic.tif")
    for key in ("out/a b.tif", "out/mosaic.tif"):
        found, expected = read_map(fetched(bucket, key, tmp_path))[0], read_map(tmp_path / "local.tif")[0]
        np.testing.assert_array_equal(found[:4], expected[:4])
    run("fit", write_csv(tmp_path / "t.csv", table[0], lma=table[1]), "--target", "lma", "-o", "s3://scenes/out/m.lvm")
    assert load_model("s3://scenes/out/m.lvm").target.name == "lma"


def test_an_upload_that_fails_leaves_no_old_prediction_beside_new_bounds(run, bucket, scene, model_file, monkeypatch):
    command = ["predict", scene, "-m", model_file, "-o", "s3://scenes/apart/m.tif", "--separate", "--overwrite"]
    run(*command)
    upload = BucketPath.upload

    def failing(path, draft):
        require(path.name != "m_lower.tif", "The network is gone.")
        upload(path, draft)

    monkeypatch.setattr(BucketPath, "upload", failing)
    run(*command, status=1)
    assert not BucketPath("s3://scenes/apart/m.tif").exists()


@pytest.mark.parametrize("cluster", [[], ["--workers", 2]])
def test_a_batch_from_bucket_to_bucket(run, bucket, folder, values, table, model, tmp_path, cluster):
    place = f"batch{len(cluster)}"
    for name in "abc":
        bucket.put(f"{place}/in/{name}.tif", write_geotiff(tmp_path / "s.tif", values, NM))
    mask = np.zeros_like(values[:1])
    mask[:, :5] = 1
    bucket.put(f"{place}/mask.tif", write_geotiff(tmp_path / "mask.tif", mask))
    root = f"s3://scenes/{place}"
    command = [
        "predict",
        f"{root}/in/",
        "-m",
        "s3://scenes/lma.lvm",
        "--mask",
        f"{root}/mask.tif",
        "-o",
        f"{root}/maps",
    ]
    assert "3 done" in run(*command, *cluster).out
    found = read_map(fetched(bucket, f"{place}/maps/a_lma.tif", tmp_path))[0]
    np.testing.assert_allclose(found, np.where(mask, np.nan, expected_map(model, values)), rtol=2e-7)
    assert "3 skipped" in run(*command).out
    bucket.delete(f"{place}/maps/a_lma.tif")
    bucket.put(f"{place}/maps/b_lma.tif", b"damaged")
    assert "2 done, 1 skipped" in run(*command).out
    assert json.loads(fetched(bucket, f"{place}/maps/summary.json", tmp_path).read_text())["done"] == 2
    bucket.put(f"{place}/mask.tif", write_geotiff(tmp_path / "mask.tif", 1 - mask))
    assert "3 done" in run(*command).out


def test_a_table_at_a_url_is_known_again_by_another_process(bucket, folder, table, tmp_path):
    bucket.put("rows.csv", write_csv(tmp_path / "rows.csv", table[0]))
    command = [
        sys.executable,
        "-m",
        "lvraster",
        "predict",
        "s3://scenes/rows.csv",
        "-m",
        folder / "lma.lvm",
        "-o",
        "out",
    ]
    for expected in ("1 done", "1 skipped"):
        assert expected in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout


@pytest.mark.parametrize("login", ["token", "netrc", "none"])
def test_earthdata_as_imitated_here(folder, server, monkeypatch, tmp_path, login):
    server.signature = SECRET
    with EarthdataServer(server, token="t0ken", login="me:pa55") as archive:
        monkeypatch.setattr(logins, "_ARCHIVES", re.compile(re.escape(f"{archive.url}/")))
        monkeypatch.setattr(logins, "_LOGIN", f"{archive.url}/login/")
        monkeypatch.setenv("EARTHDATA_TOKEN", "t0ken" * (login == "token"))
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
        (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password pa55" * (login == "netrc"))
        if login == "none":
            with pytest.raises(LVRasterError, match=r"needs an Earthdata login\. Set EARTHDATA_TOKEN"):
                open_scene(f"{archive.url}/line.img")
            return
        cube = open_scene(f"{archive.url}/line.img")
        server.signature = "renewed"
        np.testing.assert_array_equal(cube, open_scene(folder / "line.img"))
    assert server.authorizations == {None}


def test_a_login_in_netrc_goes_only_to_its_own_host(server, monkeypatch, tmp_path):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for name, entry in (("tiled.tif", "default"), ("cube.nc", "machine 127.0.0.1")):
        (tmp_path / "netrc").write_text(f"{entry} login a password b")
        server.authorizations.clear()
        open_scene(f"{server.url}/{name}")
        assert server.authorizations == {None if entry == "default" else "Basic YTpi"}


def test_a_long_download_shows_its_progress(server, folder):
    (folder / "long.bin").write_bytes(bytes(10_000_000))
    shares = []
    token = download_bar.set(lambda label: nullcontext(shares.append))
    assert local_copy(f"{server.url}/long.bin").stat().st_size == 10_000_000
    download_bar.reset(token)
    assert shares == [0.25, 0.5, 0.75, 1]


def test_with_no_keys_requests_would_go_unsigned(monkeypatch, tmp_path):
    """Nothing is sent here."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "GOOGLE_SKIP_SIGNATURE"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert stores.s3_settings("b") == stores.gs_settings() == {"skip_signature": True}
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws" / "credentials").write_text("[default]\naws_access_key_id = a\naws_secret_access_key = b%")
    assert stores.s3_settings("b") == {"access_key_id": "a", "secret_access_key": "b%"}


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


def test_maps_may_go_under_the_prefix_of_their_scenes(run, site, copies, values, model_file):
    for name in ("a.tif", "b.tif"):
        write_geotiff(site / name, values, NM)
    prefix = f"{copies()[1]}/"
    assert "2 done" in run("predict", prefix, "-m", model_file, "-o", prefix).out
    assert "2 skipped, 0 failed" in run("predict", prefix, "-m", model_file, "-o", prefix).out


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


def test_zips_at_urls_get_advice_that_works(run, site, copies, scene):
    with zipfile.ZipFile(site / "two.zip", "w") as archive:
        for name in ("a.tif", "b.tif"):
            archive.write(scene, name)
    with zipfile.ZipFile(site / "plots.zip", "w") as archive:
        archive.write(write_geojson(site / "p.geojson", [shapely.Point(UTM @ (9, 9))]), "p.geojson")
    for place in copies()[1:]:
        advice = run("info", f"{place}/two.zip", status=1).err.split()[-1].rstrip(".")
        assert advice == f"/vsizip/{place}/two.zip/a.tif"
        np.testing.assert_array_equal(open_scene(advice), open_scene(scene))
        assert json.loads(run("info", f"{place}/plots.zip", "--json").out)["kind"] == "plots"


def test_messages_name_the_url_and_what_is_missing(run, site, copies, scene, model_file):
    (site / "bad.lvm").write_text("no model")
    _, in_bucket, on_server = copies()
    assert f"{in_bucket}/bad.lvm" in run("info", f"{in_bucket}/bad.lvm", status=1).err
    assert "A prefix ends in a slash" in run("info", in_bucket, status=1).err
    assert "cannot be listed" in run("info", f"{on_server}/*.tif", status=1).err
    for given, output in ((scene, "s3://absent/m.tif"), (scene, "s3://absent/maps"), ("s3://absent/lines/", "maps")):
        assert "There is no bucket s3://absent." in run("predict", given, "-m", model_file, "-o", output, status=1).err


def test_no_secret_escapes_by_a_space_an_at_sign_or_an_error(run, server, model_file, tmp_path):
    server.signature = SECRET
    scene = f"{server.url.replace('//', '//me:p@hush@')}/large tiles.tif?{SECRET}"
    command = ["predict", scene, "-m", model_file, "-o"]
    said = [run(*command, "good"), run(*command, "bad", "--mask", scene, status=1), run(*command, "x", scene, status=2)]
    assert not [outcome for outcome in said if "hush" in outcome.out + outcome.err]
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"hush" in path.read_bytes()]
    assert (tmp_path / "good" / f"large_tiles_{model_file.stem}.tif").exists()


def test_a_window_of_large_deflated_tiles_moves_only_those(site):
    values = np.random.default_rng(0).random((40, 512, 1024), "f4")
    size = write_geotiff(site / "a.tif", values, tiled=True, compress="deflate", zlevel=1).stat().st_size
    with RangeServer(site) as server:
        with open_gdal(file := Remote.at(f"{server.url}/a.tif")) as dataset:
            pixels = pixels_of_dataset(file, dataset)
        np.testing.assert_array_equal(pixels.read(slice(0, 512), slice(0, 256)), values[:, :, :256])
    assert server.sent < 0.3 * size

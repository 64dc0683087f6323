"""Inputs at URLs: the right bits, few bytes moved, and one clear line when that fails."""

import json
import pickle
import subprocess
import sys
import zipfile
from contextlib import nullcontext

import numpy as np
import pyogrio
import pytest
import shapely
from distributed import Client, LocalCluster

from lvraster import LVRasterError, load_model, open_scene, predict_batch, read_table
from lvraster.files.urls import download_bar
from lvraster.storage.gdal import open_gdal, pixels_of_dataset
from lvraster.storage.remote import Remote, local_copy
from tests.builders import NM, UTM, read_map, write_csv, write_geojson, write_geotiff
from tests.servers import SECRET, RangeServer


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


def test_a_long_download_shows_its_progress(server, folder):
    (folder / "long.bin").write_bytes(bytes(10_000_000))
    shares = []
    token = download_bar.set(lambda label: nullcontext(shares.append))
    assert local_copy(f"{server.url}/long.bin").stat().st_size == 10_000_000
    download_bar.reset(token)
    assert shares == [0.25, 0.5, 0.75, 1]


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


def test_a_window_of_large_deflated_tiles_moves_only_those(site):
    values = np.random.default_rng(0).random((40, 512, 1024), "f4")
    size = write_geotiff(site / "a.tif", values, tiled=True, compress="deflate", zlevel=1).stat().st_size
    with RangeServer(site) as server:
        with open_gdal(file := Remote.at(f"{server.url}/a.tif")) as dataset:
            pixels = pixels_of_dataset(file, dataset)
        np.testing.assert_array_equal(pixels.read(slice(0, 512), slice(0, 256)), values[:, :, :256])
    assert server.sent < 0.3 * size

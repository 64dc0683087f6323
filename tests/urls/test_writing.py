"""Maps, models and batches that go to a bucket."""

import json

import numpy as np
import pytest

from lvraster import load_model
from lvraster.errors import require
from lvraster.storage.buckets import BucketPath
from tests.builders import NM, expected_map, read_map, write_csv, write_geotiff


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


def test_maps_may_go_under_the_prefix_of_their_scenes(run, site, copies, values, model_file):
    for name in ("a.tif", "b.tif"):
        write_geotiff(site / name, values, NM)
    prefix = f"{copies()[1]}/"
    assert "2 done" in run("predict", prefix, "-m", model_file, "-o", prefix).out
    assert "2 skipped, 0 failed" in run("predict", prefix, "-m", model_file, "-o", prefix).out

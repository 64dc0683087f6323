import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lvraster import load_model, predict_batch
from lvraster.errors import warnings_to
from lvraster.files.publishing import publishing, write_bytes
from lvraster.scenes.scene import Scene
from tests.builders import NM, expected_map, read_map, write_csv, write_geotiff


def statuses(folder):
    return [entry["status"] for entry in json.loads((folder / "summary.json").read_text())["inputs"]]


@pytest.fixture
def other_model_file(model, table, tmp_path):
    model.recalibrated(table[0], table[1] + 9).save(tmp_path / "wide.lvm")
    return tmp_path / "wide.lvm"


def test_several_models_read_the_scene_no_more_than_one(
    run, scene, values, model_file, other_model_file, tmp_path, monkeypatch
):
    reads, read = [], Scene._read_stored
    monkeypatch.setattr(Scene, "_read_stored", lambda *arguments: reads.append(1) or read(*arguments))
    run("predict", scene, "-m", model_file, "-o", "one")
    for_one = len(reads)
    run("predict", scene, "-m", model_file, "-m", other_model_file, "-o", "two")
    assert len(reads) == 2 * for_one
    for file in (model_file, other_model_file):
        found = read_map(tmp_path / "two" / f"scene_{file.stem}.tif")[0]
        np.testing.assert_allclose(found, expected_map(load_model(file), values), rtol=2e-7)


def test_a_bad_scene_does_not_stop_the_rest(run, scene, model_file, table, tmp_path):
    (tmp_path / "bad.tif").write_bytes(scene.read_bytes()[:3000])
    inputs = ("bad.tif", "missing.tif", scene, write_csv(tmp_path / "t.csv", table[0]))
    outcome = run("predict", *inputs, "-m", model_file, "-o", "maps", "--json", status=1)
    assert statuses(tmp_path / "maps") == ["failed", "failed", "done", "done"]
    assert "does not exist" in json.loads(outcome.out)["inputs"][1]["error"]
    assert "bad.tif: failed" in outcome.err
    assert {path.name.split("_")[0] for path in (tmp_path / "maps").glob("[!.]*")} == {"scene", "t", "summary.json"}


def test_namesakes_do_not_collide(model, values, tmp_path):
    inputs = []
    for index, name in enumerate("ab"):
        (tmp_path / name).mkdir()
        inputs.append(write_geotiff(tmp_path / name / "scene.tif", values[:, index:], NM))
    summary = predict_batch({"lma": model}, inputs, tmp_path / "maps")
    assert [read_map(tmp_path / entry["maps"][0]["output"])[0].shape[1] for entry in summary["inputs"]] == [30, 29]
    assert predict_batch({"lma": model}, inputs[1:], tmp_path / "maps")["skipped"] == 1
    predict_batch({"lma": model}, inputs[:1], tmp_path / "in turn")
    first = read_map(tmp_path / "in turn" / "scene_lma.tif")[0]
    assert predict_batch({"lma": model}, inputs[1:], tmp_path / "in turn", overwrite=True)["done"] == 1
    assert predict_batch({"lma": model}, inputs, tmp_path / "in turn")["skipped"] == 2
    np.testing.assert_array_equal(read_map(tmp_path / "in turn" / "scene_lma.tif")[0], first)


def test_a_rerun_remembers_tables_counts_and_warnings(model, table, values, tmp_path):
    inputs = [write_csv(tmp_path / "t.csv", table[0]), write_geotiff(tmp_path / "odd.tif", values[::-1], NM)]
    first = predict_batch({"lma": model}, inputs, tmp_path / "maps")
    (tmp_path / "maps" / "summary.json").unlink()
    second = predict_batch({"lma": model}, inputs, tmp_path / "maps")
    assert "novel" in first["inputs"][1]["warnings"][0]
    assert second["inputs"] == [entry | {"status": "skipped"} for entry in first["inputs"]]


def test_a_finished_run_clears_abandoned_drafts_but_not_live_ones(tmp_path):
    (tmp_path / ".out.partial-killed").mkdir()
    with publishing([tmp_path / "out"]) as folder:
        write_bytes(tmp_path / "out", b"quicker")
        (folder / "out").write_bytes(b"slower")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"slower"]


@pytest.mark.parametrize("kind", ["tif", "nc"])
def test_a_rerun_redoes_exactly_what_has_changed(run, scene, values, model_file, other_model_file, tmp_path, kind):
    second, made = shutil.copy(scene, tmp_path / "second.tif"), tmp_path / "maps" / f"second_lma.{kind}"

    def rerun(*options):
        run("predict", scene, second, "-m", model_file, "-o", "maps", "--format", kind, *options)
        return statuses(tmp_path / "maps")

    assert (rerun(), rerun()) == (["done"] * 2, ["skipped"] * 2)
    write_geotiff(second, values[:, ::-1], NM)
    assert rerun() == ["skipped", "done"]
    made.write_bytes(made.read_bytes()[:-100])
    assert rerun() == ["skipped", "done"]
    made.unlink()
    assert rerun() == ["skipped", "done"]
    other_model_file.replace(model_file)
    assert (rerun(), rerun("--overwrite"), rerun("--min-ndvi", 0.3)) == (["done"] * 2,) * 3
    assert rerun("--min-ndvi", 0.3) == ["skipped"] * 2


def test_two_batches_share_a_folder(model, scene, values, tmp_path, monkeypatch):
    """The first is held within its first scene, until the second has found that scene's name in use."""
    (tmp_path / "b").mkdir()
    namesake = write_geotiff(tmp_path / "b" / "scene.tif", values[:, ::-1], NM)
    common = write_geotiff(tmp_path / "common.tif", values[:, :, ::-1], NM)
    is_reading, has_met, read = threading.Event(), threading.Event(), Scene._read_stored

    def held(*arguments):
        is_reading.set()
        assert has_met.wait(60)
        return read(*arguments)

    monkeypatch.setattr(Scene, "_read_stored", held)
    with ThreadPoolExecutor() as pool, warnings_to(lambda message: "Another run" in message and has_met.set()):
        first = pool.submit(predict_batch, {"lma": model}, [scene, common], tmp_path / "maps")
        assert is_reading.wait(60)
        second = predict_batch({"lma": model}, [namesake, common], tmp_path / "maps")
    assert (first.result()["done"] + second["done"], first.result()["skipped"] + second["skipped"]) == (3, 1)
    entries = json.loads((tmp_path / "maps" / "summary.json").read_text())["inputs"]
    for entry, cube in zip(entries, (values, values[:, :, ::-1], values[:, ::-1]), strict=True):
        found = read_map(tmp_path / entry["maps"][0]["output"])[0]
        np.testing.assert_allclose(found, expected_map(model, cube), rtol=2e-7)


def test_the_summary_counts_the_last_batch_and_remembers_earlier_ones(run, scene, model_file, tmp_path):
    run("predict", "missing.tif", "-m", model_file, "-o", "maps", status=1)
    assert "--wait does nothing" in run("predict", scene, "-m", model_file, "-o", "maps", "--wait", 5).err
    summary = json.loads((tmp_path / "maps" / "summary.json").read_text())
    assert (summary["done"], summary["failed"]) == (1, 0)
    assert [(entry["input"], entry["status"]) for entry in summary["earlier"]] == [("missing.tif", "failed")]


def test_files_that_a_batch_did_not_write_are_kept(run, scene, model_file, tmp_path):
    (tmp_path / "maps").mkdir()
    for name in ("summary.json", "scene_lma.tif"):
        (tmp_path / "maps" / name).write_text("precious")
        assert "--overwrite" in run("predict", scene, "-m", model_file, "-o", "maps", status=1).err
        assert (tmp_path / "maps" / name).read_text() == "precious"
        (tmp_path / "maps" / name).unlink()

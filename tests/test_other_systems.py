"""The rules of Windows and macOS, imitated: nothing here has run on either."""

import os
import stat
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest

from lvraster import LVIntervalRegressor, LVRasterError, open_scene, predict_batch, predict_scene, write_map
from lvraster.cli import model_output
from lvraster.files import names, publishing
from lvraster.files.locks import locked
from tests.builders import NM, write_csv, write_envi, write_geotiff


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def hold_open(monkeypatch):
    """A file that another program has open can be neither replaced nor moved."""
    held, replace = set(), os.replace

    def unless_held(source, target):
        if any(Path(path).name in held and not Path(path).parent.name.startswith(".") for path in (source, target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_held)
    monkeypatch.setattr(publishing, "_RETRY_SECONDS", ())
    return held.add


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("name", ["m.tif", "m_flags.tif", "m.qlr", "m_quicklook.png", "m.tif.aux.xml"])
def test_one_file_in_use_leaves_every_output_as_it_was(
    run, model_file, scene, tmp_path, hold_open, monkeypatch, name, has_links
):
    command = ["predict", scene, "-m", model_file, "-o", "m.tif", "--quicklook", "--overwrite"]
    run(*command)
    (tmp_path / "m.tif.aux.xml").write_text("<PAMDataset/>")
    (tmp_path / "m.qml").unlink()
    before = contents(tmp_path)
    hold_open(name)
    if not has_links:
        monkeypatch.setattr(os, "link", lambda *_: open(tmp_path / "no" / "links"))  # noqa: PTH123, SIM115
    assert "close it there" in run(*command, "--level", 0.5, status=1).err
    assert contents(tmp_path) == before


def test_an_interrupted_command_leaves_none_of_its_files_and_runs_again(run, table, tmp_path, monkeypatch):
    write_csv(tmp_path / "t.csv", table[0][:40], a=table[1][:40], b=table[1][:40] * 2)
    command = ["fit", "t.csv", "--target", "a", "--target", "b", "--method", "pls", "-o", "out", "--residuals", "r.csv"]
    write_frame = model_output.write_frame

    def interrupt_at_b(frame, path):
        if path.name == "r_b.csv":
            raise KeyboardInterrupt
        write_frame(frame, path)

    with monkeypatch.context() as patch:
        patch.setattr(model_output, "write_frame", interrupt_at_b)
        assert "Wrote" not in run(*command, status=130).err
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["t.csv"]
    run(*command)


def test_drafts_lie_in_an_ordinary_folder_with_a_short_name(tmp_path):
    output = tmp_path / f"{'long' * 50}.tif"
    (tmp_path / "ordinary").mkdir()
    with publishing.publishing([output]) as folder:
        assert stat.S_IMODE(folder.stat().st_mode) == stat.S_IMODE((tmp_path / "ordinary").stat().st_mode)
        assert len(folder.name) < 25
        (folder / output.name).touch()
    assert sorted(contents(tmp_path)) == [output.name, "ordinary"]


def test_a_live_runs_draft_is_left_alone(tmp_path):
    with publishing.publishing([tmp_path / "same_start_1"]) as folder:
        other = threading.Thread(target=publishing.write_bytes, args=(tmp_path / "same_start_2", b"2"))
        other.start()
        other.join()
        (folder / "same_start_1").write_bytes(b"1")
    assert contents(tmp_path) == {"same_start_1": b"1", "same_start_2": b"2"}


def test_locks_need_no_fcntl_and_die_with_their_process(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    holder = "import sys, pathlib; from lvraster.files.locks import locked\n"
    holder += "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    path, pipes = tmp_path / "lock", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder, path], **pipes) as process:
        process.stdout.readline()
        with locked(path) as is_ours:
            assert not is_ours
        process.kill()
    with locked(path) as first, locked(path) as second:
        assert (first, second) == (True, False)


def test_files_without_inode_numbers_are_told_apart(model, scene, tmp_path, monkeypatch):
    real = os.stat

    def without_inode(*arguments, **keywords):
        found = real(*arguments, **keywords)
        return os.stat_result((found[0], 0, *found[2:]), {"st_mtime_ns": found.st_mtime_ns})

    monkeypatch.setattr(os, "stat", without_inode)
    assert [predict_batch({"m": model}, [scene], tmp_path / "maps")["skipped"] for _ in range(2)] == [0, 1]
    with pytest.raises(LVRasterError, match="also an input"):
        write_map(predict_scene(model, open_scene(scene)), scene, overwrite=True)


def test_names_that_differ_only_in_case(model, values, tmp_path, monkeypatch):
    line = write_envi(tmp_path / "line.img", values, NM)
    os.link(line, tmp_path / "line.IMG")
    assert predict_batch({"m": model}, [tmp_path / "line.hdr", tmp_path / "line.IMG"], tmp_path / "maps")["done"] == 1
    (tmp_path / "line.hdr").rename(tmp_path / "LINE.Hdr")
    assert open_scene(line).sizes["band"] == NM.size
    monkeypatch.setattr(names.os, "access", lambda *_: True)
    with pytest.raises(LVRasterError, match="Two outputs"):
        publishing.check_outputs([tmp_path / "LMA.lvm", tmp_path / "lma.lvm"], overwrite=True)


def test_patterns_and_the_home_folder_are_expanded(run, model_file, values, tmp_path, monkeypatch):
    (tmp_path / "[2024]").mkdir()
    for name in "ab":
        write_geotiff(tmp_path / "[2024]" / f"{name}.tif", values, NM)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert "2 done" in run("predict", "[2024]/*.tif", "-m", "~/*.lvm", "-o", "~/maps").out
    run("mosaic", "maps/?_lma.tif", "-o", "m.tif")
    assert "No file matches *.he5" in run("predict", "*.he5", "-m", model_file, "-o", "maps", status=1).err
    assert "matches 2 files" in run("info", "[2024]/*.tif", status=1).err


def test_a_file_in_use_is_not_called_damaged(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["reflectance"] = np.ones((3, 4, 5))
        file.flush()
        done = subprocess.run([sys.executable, "-m", "lvraster", "info", file.filename], capture_output=True, text=True)
    assert "in use by another program" in done.stderr


def test_a_console_and_files_that_are_not_utf8(table, tmp_path):
    """Python would also warn of any text file that is opened without an encoding."""
    write_csv(tmp_path / "t.csv", table[0][:40], v=table[1][:40])
    (tmp_path / "t.csv").write_bytes((tmp_path / "t.csv").read_bytes().replace(b"v,", "δ13C,".encode(), 1))
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONWARNDEFAULTENCODING": "1"}
    fit = ["fit", "t.csv", "--target", "δ13C", "--method", "pls", "-o", "m.lvm", "--residuals", "r.csv"]
    for command, words in ((fit, b"R2"), (["predict", "t.csv", "-m", "m.lvm", "-o", "maps"], b"1 done")):
        done = subprocess.run(
            [sys.executable, "-m", "lvraster", *command], cwd=tmp_path, env=environment, capture_output=True
        )
        assert (done.returncode, words in done.stdout) == (0, True), done.stderr
        assert not [line for line in done.stderr.splitlines() if b"EncodingWarning" in line and b"/lvraster/" in line]


def test_a_map_is_made_by_processes_that_were_spawned(table, scene, values):
    import dask

    model = LVIntervalRegressor("pls").fit(*table, wavelengths=NM, plot_size=90).model_
    layers = predict_scene(model, open_scene(scene))
    with dask.config.set({"multiprocessing.context": "spawn"}):
        found = layers.prediction.compute(scheduler="processes", num_workers=1)
    np.testing.assert_array_equal(found, layers.prediction)

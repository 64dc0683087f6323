"""Real `dask scheduler` and `dask worker` processes, all on 127.0.0.1, and real signals."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from distributed import Client

from lvraster import LVRasterError, open_scene, predict_scene, write_map
from lvraster.mapping import workers as workers_module
from tests.builders import NM, expected_map, read_map, write_envi

LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


class Cluster:
    def __init__(self, folder):
        self.folder, self.file, self.processes = folder, folder / "scheduler.json", []
        self._start("scheduler", "--port", "0")
        wait_until(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        self.client = Client(scheduler_file=str(self.file), set_as_default=False)

    def _start(self, *arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", self.file]
        self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))

    def ensure_workers(self, count):
        alive = [process for process in self.processes[1:] if process.poll() is None]
        for _ in range(count - len(alive)):
            self._start("worker", "--no-nanny", "--nthreads", "1")
        wait_until(lambda: len(self.client.nthreads()) == count)

    def kill_a_worker(self):
        victim = next(process for process in self.processes[1:] if process.poll() is None)
        victim.kill()
        victim.wait()

    def is_idle(self):
        return not any(self.client.run(lambda dask_worker: len(dask_worker.active_keys)).values())


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.client.close()
    for process in cluster.processes:
        process.kill()
        process.wait()


@pytest.fixture
def cluster(running):
    running.ensure_workers(2)
    return running


@pytest.fixture(scope="module")
def lines(land, model, tmp_path_factory):
    """Six flight lines of several blocks each, and their map as threads make it."""
    folder = tmp_path_factory.mktemp("lines")
    first = write_envi(folder / "line0.img", np.tile(land.reflectance(NM).transpose(2, 0, 1), (1, 24, 15)), NM)
    for number in range(1, 6):
        os.link(first, folder / f"line{number}.img")
        shutil.copy(first.with_suffix(".hdr"), folder / f"line{number}.hdr")
    write_map(predict_scene(model, open_scene(first)), folder / "threaded.tif")
    return sorted(folder.glob("*.img")), read_map(folder / "threaded.tif")[0]


def start(*arguments, **options):
    command = [sys.executable, "-m", "lvraster", "predict", *map(str, arguments)]
    # A shell that runs the tests in the background would have its children ignore Ctrl-C.
    options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.default_int_handler))
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def maps_in(folder):
    return sorted(folder.glob("line?_lma.tif"))


def test_a_map_from_the_active_client_survives_a_killed_worker(cluster, lines, model, tmp_path):
    shares = []

    def kill_early(share):
        shares.append(share)
        if len(shares) == 3:
            cluster.kill_a_worker()

    cube = open_scene(lines[0][0]).chunk(y=10)
    with Client(scheduler_file=str(cluster.file)) as client:
        tasks_before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        write_map(predict_scene(model, cube), tmp_path / "m.tif", progress=kill_early)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > tasks_before + 72
    # Other chunks, and the memory order of one that moves between workers, may change the rounding.
    found = read_map(tmp_path / "m.tif")[0]
    np.testing.assert_array_equal(np.isnan(found), np.isnan(lines[1]))
    assert np.nanmax(np.abs(found - lines[1])[:4] / lines[1][3]) < 0.01


def test_a_batch_outlasts_all_of_its_workers(cluster, lines, model_file, tmp_path):
    def summary():
        return json.loads((tmp_path / "maps" / "summary.json").read_text())

    # A new worker could still be importing when the other has finished, and the two would never write at once.
    cluster.client.run(exec, "import lvraster.batches.dispatch, lvraster.sensors.envi, rasterio, xarray", {})
    job = start(*lines[0], "-m", model_file, "-o", "maps", "--scheduler", cluster.file, cwd=tmp_path)
    wait_until(lambda: len(list(tmp_path.glob("maps/.line*partial*"))) == 2)
    cluster.kill_a_worker()
    wait_until(lambda: len(maps_in(tmp_path / "maps")) >= 2)
    cluster.kill_a_worker()
    assert any("No workers are left" in line for line in job.stderr)
    wait_until(lambda: summary()["done"] and summary()["pending"])
    cluster.ensure_workers(1)
    error = job.communicate(timeout=120)[1]
    assert (job.returncode, "goes on" in error, summary()["pending"]) == (0, True, 0), error
    assert len(maps_in(tmp_path / "maps")) == 6
    for path in maps_in(tmp_path / "maps"):
        np.testing.assert_array_equal(read_map(path)[0], lines[1])
    assert not list(tmp_path.glob("maps/.*partial*"))


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "kill"])
def test_a_stopped_batch_leaves_whole_maps_and_a_rerun_completes_it(
    cluster, lines, model_file, tmp_path, stop, on_cluster
):
    folder = tmp_path / "maps"
    options = (
        "-m",
        model_file,
        "-o",
        folder,
        *(("--scheduler", cluster.client.scheduler.address) if on_cluster else ()),
    )
    start(lines[0][0], *options).communicate(timeout=120)
    job = start(*lines[0], *options, "--overwrite")
    wait_until(lambda: list(folder.glob(".line*partial*")))
    job.send_signal(stop)
    error = job.communicate(timeout=120)[1]
    wait_until(cluster.is_idle)
    assert job.returncode != 0
    assert "Traceback" not in error
    assert folder / "line0_lma.tif" in maps_in(folder)
    assert len(maps_in(folder)) < 6
    for path in maps_in(folder):
        np.testing.assert_array_equal(read_map(path)[0], lines[1])
    finished = len(maps_in(folder))
    summary = json.loads(start(*lines[0], *options, "--json").communicate(timeout=120)[0])
    assert summary["skipped"] + summary["done"] == len(maps_in(folder)) == 6
    assert summary["done"] >= 6 - finished


@pytest.mark.parametrize("name", ["m.tif", "m.nc"])
@pytest.mark.parametrize("limit", [10**5, 4_800_000])
def test_a_full_disk_leaves_the_earlier_map(lines, model_file, tmp_path, name, limit):
    """The larger limit lets the scratch file through, and stops the map itself."""
    output = tmp_path / "maps" / name
    output.parent.mkdir()
    output.write_text("earlier")
    options = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))}
    job = start(lines[0][0], "-m", model_file, "-o", output, "--overwrite", **options)
    error = job.communicate(timeout=120)[1]
    assert (job.returncode, "Traceback" in error, "Could not write" in error) == (1, False, True), error
    assert [path.read_text() for path in output.parent.iterdir()] == ["earlier"]


def test_a_write_that_fails_on_the_workers_is_made_good_by_a_rerun(run, cluster, lines, model_file, tmp_path):
    arguments = ("predict", *lines[0][:2], "-m", model_file, "-o", "maps", "--scheduler", cluster.file)
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    cluster.client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (4_800_000, hard))
    try:
        assert run(*arguments, status=1).err.count("Could not write") == 2
    finally:
        cluster.client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (soft, hard))
    assert [path.name for path in (tmp_path / "maps").glob("[!.]*")] == ["summary.json"]
    assert "2 done" in run(*arguments).out


def test_another_version_on_the_workers_is_refused(run, cluster, scene, model_file, monkeypatch):
    monkeypatch.setattr(workers_module, "__version__", "9.9")
    assert (
        "Install the same"
        in run("predict", scene, "-m", model_file, "-o", "maps", "--scheduler", cluster.file, status=1).err
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that means another file in each process")
def test_a_file_that_workers_cannot_see_is_refused(run, cluster, scene, model):
    with Client(scheduler_file=str(cluster.file)), pytest.raises(LVRasterError, match="cannot see"):
        predict_scene(model, open_scene("/proc/self/cwd/scene.tif"))


def test_a_local_cluster_listens_only_on_the_loopback(lines, model_file, tmp_path):
    job, addresses = start(lines[0][0], "-m", model_file, "-o", tmp_path / "m.tif", "--workers", 2), set()
    wait_until(lambda: list(tmp_path.glob(".*partial*")) or job.poll() is not None)
    for process in [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]:
        addresses |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
    assert "Traceback" not in job.communicate(timeout=120)[1]
    assert addresses == {"127.0.0.1"}
    np.testing.assert_array_equal(read_map(tmp_path / "m.tif")[0], lines[1])


def test_ctrl_c_at_a_terminal_stops_a_local_cluster_quietly(lines, model_file, tmp_path):
    job = start(*lines[0], "-m", model_file, "-o", tmp_path / "maps", "--workers", 2, start_new_session=True)
    wait_until(lambda: list(tmp_path.glob("maps/.line*partial*")))
    os.killpg(job.pid, signal.SIGINT)
    assert ("Traceback" in job.communicate(timeout=120)[1], job.returncode) == (False, 130)


def test_maps_on_one_scheduler_are_never_mistaken_for_each_other(cluster, model, table, scene, values, tmp_path):
    wide = model.recalibrated(table[0], table[1] + 30)
    with Client(scheduler_file=str(cluster.file)):
        kept = predict_scene(model, open_scene(scene)).persist()
        write_map(predict_scene(wide, open_scene(scene)), tmp_path / "wide.tif")
        np.testing.assert_allclose(kept.half_width, expected_map(model, values)[3], rtol=2e-7)
    np.testing.assert_allclose(read_map(tmp_path / "wide.tif")[0], expected_map(wide, values), rtol=2e-7)

"""Workers that come and go. They run in this process, on 127.0.0.1, so that a test can choose the moment."""

import json
import logging
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster, Status, Worker, get_worker

import lvraster
from lvraster import LVRasterError, predict_batch
from lvraster.errors import warnings_to
from lvraster.scenes.scene import Scene
from tests.builders import NM, expected_map, read_map, write_geotiff

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


class Cluster(LocalCluster):
    def __init__(self):
        options = {"processes": False, "protocol": "tcp", "scheduler_kwargs": {"dashboard": False}}
        self.started, self.reads, self.on_read = [], [], lambda scene, rows: None
        super().__init__(n_workers=0, threads_per_worker=1, silence_logs=logging.CRITICAL, **options, **LOOPBACK)

    def add_worker(self):
        async def start():
            self.started.append(await Worker(self.scheduler_address, nthreads=1, memory_limit=0, **LOOPBACK))

        self.sync(start)

    def lose(self, worker):
        """As the scheduler sees a killed process."""
        self.sync(self.scheduler.remove_worker, worker.address, stimulus_id="killed", close=False)
        self.sync(worker.close, executor_wait=False)

    def replace_this_worker(self):
        self.lose(get_worker())
        self.add_worker()
        raise SystemError("Nobody should hear from a lost worker.")


@pytest.fixture
def cluster(monkeypatch):
    """Scenes are read in blocks of five rows, each of which is noted and shown to `on_read`."""
    read = Scene._read_stored

    def noted(scene, rows, columns):
        cluster.reads.append((get_worker().address, scene.name))
        cluster.on_read(scene, rows)
        return read(scene, rows, columns)

    monkeypatch.setattr(Scene, "_read_stored", noted)
    monkeypatch.setattr(Scene, "chunks", lambda scene: ((5,) * 6, (22,)))
    monkeypatch.setattr("lvraster.mapping.workers._LOOK_SECONDS", 0.05)
    with Cluster() as cluster, Client(cluster):
        yield cluster
        for worker in cluster.started:
            cluster.sync(worker.close, executor_wait=False)


@pytest.fixture
def batch(model, values, tmp_path):
    """Run a batch of scenes that all differ, check each map that it claims, and return its statuses and warnings."""

    def batch(count, **options):
        cubes, said = [np.roll(values, shift, axis=1) for shift in range(count)], []
        lines = [write_geotiff(tmp_path / f"line{number}.tif", cube, NM) for number, cube in enumerate(cubes)]
        with warnings_to(said.append):
            summary = predict_batch({"lma": model}, lines, tmp_path / "maps", **options)
        assert summary == json.loads((tmp_path / "maps" / "summary.json").read_text())
        for cube, entry in zip(cubes, summary["inputs"], strict=True):
            for made in entry["maps"]:
                found = read_map(tmp_path / made["output"])[0]
                np.testing.assert_allclose(found, expected_map(model, cube), rtol=2e-7)
        return [entry["status"] for entry in summary["inputs"]], "\n".join(said)

    return batch


def test_fewer_scenes_than_workers_occupy_them_all(cluster, batch):
    for _ in range(3):
        cluster.add_worker()
    assert batch(2)[0] == ["done"] * 2
    assert len({worker for worker, _ in cluster.reads}) == 3


def test_a_scene_that_outlasts_every_worker_is_finished(cluster, batch):
    def end_at_the_wall_time(scene, rows):
        if sum(worker == get_worker().address for worker, _ in cluster.reads) > 6:
            cluster.replace_this_worker()

    cluster.add_worker()
    cluster.on_read = end_at_the_wall_time
    assert batch(3)[0] == ["done"] * 3
    assert len(cluster.started) > 6


def test_a_scene_that_kills_workers_fails_alone(cluster, batch):
    def crash(scene, rows):
        if "line1" in scene.name and rows.start == 10:
            cluster.replace_this_worker()

    cluster.add_worker()
    cluster.on_read = crash
    statuses, said = batch(3)
    assert statuses == ["done", "failed", "done"]
    assert "kept dying" in said
    assert len(cluster.started) == 9


def test_a_paused_worker_stalls_no_batch(cluster, batch):
    async def pause():
        cluster.started[0].status = Status.paused

    cluster.add_worker()
    cluster.add_worker()
    cluster.sync(pause)
    assert batch(6)[0] == ["done"] * 6
    assert {worker for worker, _ in cluster.reads} == {cluster.started[1].address}


def test_a_worker_that_pauses_with_an_input_in_hand_gives_it_up(cluster, batch):
    async def pause(worker):
        worker.status = Status.paused

    def pause_the_first(scene, rows):
        if get_worker() is cluster.started[0]:
            cluster.sync(pause, get_worker())

    cluster.add_worker()
    cluster.add_worker()
    cluster.on_read = pause_the_first
    assert set(batch(6)[0]) <= {"done", "skipped"}


def test_a_late_worker_of_another_version_gets_no_work(cluster, batch, monkeypatch):
    def join_late(scene, rows):
        if len(cluster.started) == 1:
            monkeypatch.setattr(lvraster, "__version__", "9.9")
            cluster.add_worker()

    cluster.add_worker()
    cluster.on_read = join_late
    statuses, said = batch(4)
    assert statuses == ["done"] * 4
    assert f"{cluster.started[1].address} has 9.9" in said
    assert {worker for worker, _ in cluster.reads} == {cluster.started[0].address}


def test_a_late_worker_of_another_version_stops_a_single_map(cluster, run, scene, model_file, tmp_path, monkeypatch):
    def join_late(scene, rows):
        if len(cluster.reads) == 8:
            monkeypatch.setattr(lvraster, "__version__", "9.9")
            cluster.add_worker()

    cluster.add_worker()
    cluster.on_read = join_late
    assert "has 9.9" in run("predict", scene, "-m", model_file, "-o", "m.tif", status=1).err
    assert not (tmp_path / "m.tif").exists()


def test_the_wait_for_a_worker_can_be_set(cluster, batch, run, scene, model_file, tmp_path):
    assert "within 0.1 s" in run("predict", scene, "-m", model_file, "-o", "m.tif", "--wait", 0.1, status=1).err
    assert "0 or more" in run("predict", scene, "-m", model_file, "-o", "m.tif", "--wait", -1, status=1).err
    with pytest.raises(LVRasterError, match="within 0 s"):
        batch(2, wait=0)
    cluster.add_worker()
    cluster.on_read = lambda scene, rows: "line1" in scene.name and cluster.lose(get_worker())
    with pytest.raises(LVRasterError, match="longer --wait"):
        batch(2, wait=0.1)
    summary = json.loads((tmp_path / "maps" / "summary.json").read_text())
    assert [entry["status"] for entry in summary["inputs"]] == ["done", "pending"]


def test_workers_that_are_still_on_their_way_share_the_scenes(cluster, batch):
    def join_late(scene, rows):
        if len(cluster.reads) == 3:
            cluster.add_worker()
            cluster.add_worker()

    cluster.on_read = join_late
    threading.Timer(0.5, cluster.add_worker).start()
    assert batch(2)[0] == ["done"] * 2
    assert len({worker for worker, _ in cluster.reads}) == 3


def test_an_adaptive_cluster_sees_all_the_work(cluster, batch):
    wanted, has_ended = [], threading.Event()

    def adapt():
        while not has_ended.wait(0.01):
            wanted.append(len(cluster.scheduler.tasks))
            if cluster.scheduler.adaptive_target() and not cluster.started:
                cluster.add_worker()

    threading.Thread(target=adapt, daemon=True).start()
    try:
        assert batch(6, wait=30)[0] == ["done"] * 6
    finally:
        has_ended.set()
    assert max(wanted) >= 6

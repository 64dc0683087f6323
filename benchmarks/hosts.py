"""A batch from bucket to bucket, on hosts that share no folder, with faults: python -m benchmarks.hosts

It needs Linux, root, iproute2 and the test extras. Each host is a network namespace with no way out, whose working and
temporary folder is a memory disk of its own. The scenes are simulated, and moto plays S3.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from obstore.store import S3Store
from rasterio.io import MemoryFile

from benchmarks import scenes
from benchmarks.reporting import print_table
from lvraster import LVIntervalRegressor, open_scene, predict_scene
from sample_scenes.landscape import field_table
from sample_scenes.products import AVIRIS_GOOD, AVIRIS_NM
from tests.servers import cloud_variables

HOSTS = {name: f"10.77.0.{number}" for number, name in enumerate(("hub", "scheduler", "worker1", "worker2"), 1)}
S3, SCHEDULER = f"{HOSTS['hub']}:5000", f"tcp://{HOSTS['scheduler']}:8786"
COUNT, SHAPE, PAUSE_SECONDS = 20, (40, 100), 8


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def in_a_network() -> int:
    """Make the hosts, and run this module again on the one that holds the bucket and the client."""
    prefix = f"lvraster{os.getpid()}-"
    with ExitStack() as stack:
        for number, (name, address) in enumerate(HOSTS.items()):
            ip(f"netns add {prefix}{name}")
            stack.callback(ip, f"netns delete {prefix}{name}")
            ip(f"-n {prefix}{name} link set lo up")
            if name == "hub":
                ip(f"-n {prefix}hub link add wire type bridge")
            else:
                ip(f"-n {prefix}hub link add port{number} type veth peer name wire netns {prefix}{name}")
                ip(f"-n {prefix}hub link set port{number} master wire up")
            ip(f"-n {prefix}{name} address add {address}/24 dev wire")
            ip(f"-n {prefix}{name} link set wire up")
        command = ["ip", "netns", "exec", f"{prefix}hub", sys.executable, "-m", "benchmarks.hosts", prefix]
        return subprocess.run(command, env=os.environ | cloud_variables(S3)).returncode


def filled_bucket(folder: Path) -> tuple[S3Store, np.ndarray]:
    """The bucket with its scenes and model, and the prediction that each scene should get."""
    for _ in range(600):
        with suppress(OSError):
            urllib.request.urlopen(urllib.request.Request(f"http://{S3}/data", method="PUT")).close()
            break
        time.sleep(0.1)
    bucket, nm = S3Store("data", client_options={"allow_http": True}), AVIRIS_NM[AVIRIS_GOOD]
    model = LVIntervalRegressor(method="pls", n_components=10).fit(*field_table(200, nm, seed=0), wavelengths=nm).model_
    model.save(folder / "lma.lvm")
    bucket.put("lma.lvm", folder / "lma.lvm")
    scenes.write_bil(folder / "line", SHAPE)
    for number in range(COUNT):
        for end in ("", ".hdr"):
            bucket.put(f"lines/line{number:02}{end}", folder / f"line{end}")
    return bucket, predict_scene(model, open_scene(folder / "line")).prediction.values


def on_the_hub(prefix: str, folder: Path, stack: ExitStack) -> None:
    def start(host: str, *command: str, **options: object) -> subprocess.Popen:
        own_disk = f'mount -t tmpfs none {folder} && cd {folder} && TMPDIR={folder} exec "$@"'
        launch = ["ip", "netns", "exec", prefix + host, "unshare", "--mount", "sh", "-c", own_disk, "-"]
        process = subprocess.Popen([*launch, sys.executable, "-m", *command], stderr=subprocess.DEVNULL, **options)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    def dask(host: str, *command: str) -> subprocess.Popen:
        return start(
            host, "dask", *command, "--host", HOSTS[host], "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        )

    def batch() -> subprocess.Popen:
        files = ("s3://data/lines/", "-m", "s3://data/lma.lvm", "-o", "s3://data/maps")
        return start("hub", "lvraster", "predict", *files, "--scheduler", SCHEDULER, "--json", stdout=subprocess.PIPE)

    def maps() -> dict[str, object]:
        return {f["path"]: f["last_modified"] for f in bucket.list("maps").collect() if f["path"].endswith("_lma.tif")}

    def await_maps(count: int) -> None:
        while len(maps()) < count:
            assert first.poll() is None, "The batch ended before its faults."
            time.sleep(0.1)

    start("hub", "moto.server", "-H", HOSTS["hub"], "-p", S3.partition(":")[2], stdout=subprocess.DEVNULL)
    dask("scheduler", "scheduler")
    killed, paused = (dask(host, "worker", SCHEDULER, "--nthreads", "1", "--no-nanny") for host in list(HOSTS)[2:])
    bucket, expected = filled_bucket(folder)
    first = batch()
    await_maps(5)
    paused.send_signal(signal.SIGSTOP)
    await_maps(len(maps()) + 2)
    killed.kill()
    time.sleep(PAUSE_SECONDS)
    paused.send_signal(signal.SIGCONT)
    summaries, written = [json.loads(first.communicate()[0])], maps()
    summaries.append(json.loads(batch().communicate()[0]))
    statuses = ("done", "skipped", "failed")
    print_table(["Run", *statuses], ([n, *map(summary.get, statuses)] for n, summary in enumerate(summaries, 1)))
    for name in written:
        with MemoryFile(bytes(bucket.get(name).bytes())) as file, file.open() as dataset:
            np.testing.assert_array_equal(dataset.read(1, masked=True).filled(np.nan), expected)
    assert (len(written), maps()) == (COUNT, written), "Maps are missing, or were written again."
    print(f"\nAll {COUNT} maps equal the local one, and the rerun wrote none.")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(in_a_network())
    with tempfile.TemporaryDirectory() as work, ExitStack() as processes:
        on_the_hub(sys.argv[1], Path(work), processes)

"""A 1 GB line at a URL, against downloading it and mapping it: python -m benchmarks.remote FOLDER

The line is simulated. The server is on 127.0.0.1, and adds 30 ms to each request.
"""

import os
import shutil
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np

from benchmarks.reporting import machine, print_table
from benchmarks.speed import FORMS, Job
from lvraster import LVIntervalRegressor
from sample_scenes.landscape import field_table
from sample_scenes.products import AVIRIS_GOOD, AVIRIS_NM
from tests.servers import RangeServer, cloud_variables

SHAPE, DELAY_SECONDS, TURNS = (1000, 600), 0.03, 3


def download(url: str, path: Path) -> float:
    start = time.perf_counter()
    with urllib.request.urlopen(url) as answer, path.open("wb") as file:
        shutil.copyfileobj(answer, file, 2**22)
    return time.perf_counter() - start


def compare(server: RangeServer, scene: Path, model: Path) -> list[str]:
    def mapping(name: object) -> list[float]:
        return Job(["lvraster", "predict", name, "-m", model, "-o", scene.parent / "map.tif", "--overwrite"]).measure()

    url, turns = f"{server.url}/{scene.name}", []
    for _ in range(TURNS):
        local = download(url, scene.parent / "download") + mapping(scene)[0]
        (scene.parent / "download").unlink()
        server.sent = 0
        turns.append((local, *mapping(url), server.sent / scene.stat().st_size))
    local, remote, memory, moved = np.median(turns, axis=0)
    return [
        f"{scene.stat().st_size / 1e9:.2f}",
        f"{local:.1f}",
        f"{remote / local:.2f}",
        f"{memory:.0f}",
        f"{moved:.2f}",
    ]


def main(folder: Path) -> None:
    os.environ.update(cloud_variables("127.0.0.1:9"))
    folder.mkdir(parents=True, exist_ok=True)
    nm, rows = AVIRIS_NM[AVIRIS_GOOD], []
    model = LVIntervalRegressor().fit(*field_table(500, nm, seed=0), wavelengths=nm).model_
    model.save(folder / "default.lvm", overwrite=True)
    with RangeServer(folder) as server:
        server.delay = DELAY_SECONDS
        for form in ("BIL", "NetCDF", "GeoTIFF"):
            write, suffix = FORMS[form]
            write(scene := folder / f"{form}{suffix}", SHAPE)
            rows.append([form, *compare(server, scene, folder / "default.lvm")])
            scene.unlink()
    print(machine())
    print_table(["Form", "GB", "Download and map, s", "From the URL, as a ratio", "MB", "Share moved"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())

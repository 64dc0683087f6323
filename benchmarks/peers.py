"""One whole job by a peer or a limit, as its own process: python -m benchmarks.peers NAME SCENE WEIGHTS OUT

The peers give a point prediction only, from float32 PLS weights, or an ensemble's mean and spread.
"""

import json
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any


def plain_read(scene: str, *_: str) -> None:
    buffer = bytearray(2**22)
    with Path(scene).open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def one_model(weights_file: str, image: Any) -> tuple[Callable, int]:
    """A function from a (y, x, bands) chunk to its layers, and their number."""
    import numpy as np

    stored = np.load(weights_file)
    weights, intercept = stored["weights"], stored["intercept"]
    return lambda chunk: (chunk @ weights + intercept)[:, :, None], 1


def ensemble(model_file: str, image: Any) -> tuple[Callable, int]:
    """The members' mean and deviation, in float32."""
    import numpy as np

    document = json.loads(Path(model_file).read_text())
    bands = [image.wave_to_band(nm) for nm in document["wavelengths"]]
    weights, intercepts = (np.array(document["model"][key], "f4").T for key in ("coefficients", "intercepts"))

    def predict(chunk: np.ndarray) -> np.ndarray:
        spectra = np.ascontiguousarray(chunk[:, :, bands])
        members = (spectra / spectra.mean(axis=2, keepdims=True)) @ weights + intercepts
        return np.dstack([members.mean(axis=2), members.std(axis=2, ddof=1)])

    return predict, 2


def hytools(prepare: Callable, threads: bool, scene: str, model_file: str, output: str) -> None:
    """With the image's own chunk iterator, as documented, or the fastest way found: a thread for each core on the
    memory-mapped file. Only the library is used, and Ray is never started.
    """
    if threads:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import hytools as ht
    from hytools.io.envi import WriteENVI, envi_read_chunk

    image = ht.HyTools()
    image.read_file(scene, "envi")
    predict, n_layers = prepare(model_file, image)
    writer = WriteENVI(output, image.get_header() | {"bands": n_layers, "wavelength": [], "fwhm": [], "bbl": []})

    def write(chunk: Any, top: int) -> None:
        values = predict(chunk)
        values[~image.mask["no_data"][top : top + len(values)]] = -9999
        writer.write_chunk(values, top, 0)

    def read_and_write(top: int) -> None:
        write(envi_read_chunk(image.data, 0, image.columns, top, top + 32, image.interleave), top)

    if threads:
        image.load_data()
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(read_and_write, range(0, image.lines, 32)))
    else:
        iterator = image.iterate(by="chunk", chunk_size=(64, image.columns))
        while not iterator.complete:
            write(iterator.read_next(), iterator.current_line)
    writer.close()


def sklearn_raster(scene: str, weights_file: str, output: str) -> None:
    """A float32 linear model over a dask-backed cube, with GDAL's direct reads and no lock."""
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "GDAL_ONE_BIG_READ": "YES", "GDAL_CACHEMAX": "64"}
    import numpy as np
    import rioxarray
    from sklearn.linear_model import LinearRegression
    from sklearn_raster import FeatureArrayEstimator

    stored = np.load(weights_file)
    weights = stored["weights"]
    estimator = FeatureArrayEstimator(LinearRegression())
    estimator.fit(np.eye(2, weights.size, dtype="f4"), np.zeros(2, "f4"))
    estimator.wrapped_estimator.coef_, estimator.wrapped_estimator.intercept_ = weights, stored["intercept"]
    cube = rioxarray.open_rasterio(scene, chunks={"band": -1, "y": 16, "x": -1}, lock=False)
    estimator.predict(cube, nodata_input=-9999).astype("f4").rio.to_raster(output, driver="GTiff")


if __name__ == "__main__":
    jobs = {
        "plain_read": plain_read,
        "sklearn_raster": sklearn_raster,
        "hytools": partial(hytools, one_model, True),
        "hytools_iterator": partial(hytools, one_model, False),
        "hytools_ensemble": partial(hytools, ensemble, True),
    }
    jobs[sys.argv[1]](*sys.argv[2:])

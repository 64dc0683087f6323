"""One whole job by a peer or a limit, as its own process: python -m benchmarks.peers NAME SCENE WEIGHTS OUT

The peers give a point prediction only, from float32 PLS weights, and are used the fastest way found.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def plain_read(scene: str, *_: str) -> None:
    buffer = bytearray(2**22)
    with Path(scene).open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def hytools(scene: str, weights_file: str, output: str) -> None:
    """Whole-width chunks of the memory-mapped file, multiplied in place, one thread for each core.

    Only the library is used, and Ray is never started.
    """
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import hytools as ht
    import numpy as np
    from hytools.io.envi import WriteENVI, envi_read_chunk

    stored = np.load(weights_file)
    weights, intercept = stored["weights"], stored["intercept"]
    image = ht.HyTools()
    image.read_file(scene, "envi")
    header = image.get_header() | {"bands": 1, "wavelength": [], "fwhm": [], "bbl": []}
    writer = WriteENVI(output, header)
    image.load_data()

    def predict(top: int) -> None:
        chunk = envi_read_chunk(image.data, 0, image.columns, top, top + 32, image.interleave)
        values = chunk @ weights + intercept
        values[~image.mask["no_data"][top : top + 32]] = -9999
        writer.write_chunk(values[:, :, None], top, 0)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(predict, range(0, image.lines, 32)))
    writer.close()


def hytools_iterator(scene: str, weights_file: str, output: str) -> None:
    """The documented way: the image's own chunk iterator."""
    import hytools as ht
    import numpy as np
    from hytools.io.envi import WriteENVI

    stored = np.load(weights_file)
    weights, intercept = stored["weights"], stored["intercept"]
    image = ht.HyTools()
    image.read_file(scene, "envi")
    writer = WriteENVI(output, image.get_header() | {"bands": 1, "wavelength": [], "fwhm": [], "bbl": []})
    iterator = image.iterate(by="chunk", chunk_size=(64, image.columns))
    while not iterator.complete:
        values = iterator.read_next() @ weights + intercept
        top = iterator.current_line
        values[~image.mask["no_data"][top : top + len(values)]] = -9999
        writer.write_chunk(values[:, :, None], top, 0)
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
    jobs = {job.__name__: job for job in (plain_read, hytools, hytools_iterator, sklearn_raster)}
    jobs[sys.argv[1]](*sys.argv[2:])

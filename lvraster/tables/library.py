"""ENVI spectral libraries."""

from pathlib import Path

import numpy as np

from lvraster.errors import require
from lvraster.storage.envi_header import Header, data_file_of, require_whole
from lvraster.tables.table import Table, without_fill


def read_library(path: Path, header: Header, *, with_wavelengths: bool) -> Table:
    """A library stores one spectrum on each line, and one wavelength in each sample."""
    data = data_file_of(path) if path == header.path else path
    cube = header.cube(data)
    require_whole(cube)
    require(header.integer("bands") == 1, f"{header.path} gives {header.integer('bands')} bands; a library has 1.")
    count, n_bands = header.integer("lines"), header.integer("samples")
    bands = header.bands(n_bands, with_wavelengths=with_wavelengths)
    gain, offset = header.scaling()
    require({np.size(gain), np.size(offset)} <= {1, n_bands}, f"{header.path} needs 1 or {n_bands} gains and offsets.")
    with np.errstate(all="ignore"):
        stored = cube.read(slice(0, count), slice(0, n_bands))[0].astype(float)
        nodata = tuple(float(np.float32(value)) if cube.dtype[1:] == "f4" else value for value in header.nodata())
        spectra = without_fill(stored, bands, nodata) * gain + offset
    names = header.texts("spectra names") or [str(number) for number in range(1, count + 1)]
    require(len(names) == count, f"{header.path} has {len(names)} spectra names for {count} spectra. Correct it.")
    return Table(spectra, bands, {"name": names}, (data, header.path))

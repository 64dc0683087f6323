"""Spectra in files that are no plain table: ENVI libraries, which are read, and spectrometers' own, which are named."""

import re
from pathlib import Path

import numpy as np

from lvraster.errors import LVRasterError, require
from lvraster.storage.envi_header import Header, data_file_of, require_whole
from lvraster.tables.table import Table, without_fill

# Each kind, its suffixes, how its files start, and what exports them.
_KINDS = (
    ("an ASD", (".asd",), rb"(ASD|as[2-8])(?![a-z])[^\0]{0,160}\0", "ViewSpec Pro or R's asdreader"),
    ("a Spectral Evolution", (".sed",), rb"Comment:.*\nVersion:", "DARWin or R's spectrolab"),
    ("an SVC or GER", (".sig",), rb"/\*\*\* Spectra Vista|///GER", "R's spectrolab"),
    ("a Bruker OPUS", (), rb"\n\n\xfe\xfe", "OPUS or R's opusreader2"),
    ("a JCAMP-DX", (".jdx", ".dx"), rb"##TITLE", "the instrument's software"),
    ("a Thermo", (".spc", ".spa"), rb"Spectral Data File", "OMNIC or GRAMS"),
)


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


def instrument_refusal(path: Path) -> LVRasterError | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(200)
    for kind, suffixes, magic, exporter in _KINDS:
        if path.suffix.lower() in suffixes or re.match(magic, start):
            return LVRasterError(
                f"{path} is {kind} spectrometer file, but a table is needed. Export the reflectance of all samples as "
                f"one CSV, with {exporter}. Then add the measurements with --join."
            )
    return None

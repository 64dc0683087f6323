"""Spectrometers' own files, which are not read, but are named for what they are."""

import re
from pathlib import Path

from lvraster.errors import LVRasterError

# Each kind, its suffixes, how its files start, and what exports them.
_KINDS = (
    ("an ASD", (".asd",), rb"(ASD|as[2-8])(?![a-z])[^\0]{0,160}\0", "ViewSpec Pro or R's asdreader"),
    ("a Spectral Evolution", (".sed",), rb"Comment:.*\nVersion:", "DARWin or R's spectrolab"),
    ("an SVC or GER", (".sig",), rb"/\*\*\* Spectra Vista|///GER", "R's spectrolab"),
    ("a Bruker OPUS", (), rb"\n\n\xfe\xfe", "OPUS or R's opusreader2"),
    ("a JCAMP-DX", (".jdx", ".dx"), rb"##TITLE", "the instrument's software"),
    ("a Thermo", (".spc", ".spa"), rb"Spectral Data File", "OMNIC or GRAMS"),
)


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

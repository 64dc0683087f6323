"""Simulated landscapes in the two main sensors' own file layouts."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from affine import Affine

from sample_scenes.landscape import Landscape

NOTICE = "SIMULATED data, made by lvraster's sample_scenes package. Not a real acquisition."

AVIRIS_NM = np.round(376.86 + 5.0087 * np.arange(425), 2)
AVIRIS_GOOD = ~np.isin(np.arange(425), np.r_[0, 194:211, 280:315])
AVIRIS_CRS = "EPSG:32611"
AVIRIS_TRANSFORM = Affine.translation(251_300, 3_841_900) @ Affine.rotation(28) @ Affine.scale(5, -5)

# As in a real product: descending, with empty slots, and overlapping near 950 nm.
PRISMA_VNIR_NM = np.r_[0, 0, 0, np.polyval([0.032, 7.216, 407], np.arange(62, -1, -1))]
PRISMA_SWIR_NM = np.r_[np.polyval([-0.0135, 11.434, 943.4], np.arange(170, -1, -1)), 0, 0]
PRISMA_CRS = "EPSG:32632"
PRISMA_TRANSFORM = Affine(30, 0, 652_407.25, 0, -30, 4_968_312.5)


def _slabs(land: Landscape) -> Iterator[slice]:
    rows, columns = land.swath.shape
    step = 8000 // columns + 1
    return (slice(top, min(top + step, rows)) for top in range(0, rows, step))


def write_aviris(land: Landscape, path: Path, nm: np.ndarray = AVIRIS_NM) -> Path:
    """A rotated float32 BIL flight line, with its header beside it."""
    with path.open("wb") as file:
        for rows in _slabs(land):
            np.nan_to_num(land.reflectance(nm, rows), nan=-9999).transpose(0, 2, 1).astype("<f4", order="C").tofile(
                file
            )
    write_aviris_header(path, land.swath.shape, nm)
    return path


def write_aviris_header(
    path: Path, shape: tuple[int, ...], nm: np.ndarray = AVIRIS_NM, interleave: str = "bil"
) -> None:
    def listed(values: np.ndarray) -> str:
        return "{ " + " , ".join(f"{value:.2f}" for value in values) + " }"

    corner = f"{AVIRIS_TRANSFORM.c:.3f} , {AVIRIS_TRANSFORM.f:.3f}"
    keys = {
        "description": f"{{ {NOTICE} }}",
        "samples": shape[1],
        "lines": shape[0],
        "bands": nm.size,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": 4,
        "interleave": interleave,
        "byte order": 0,
        "map info": f"{{ UTM , 1 , 1 , {corner} , 5.0 , 5.0 , 11 , North , WGS-84 , units=Meters , rotation=28.0 }}",
        "wavelength units": "Nanometers",
        "data ignore value": -9999,
        "wavelength": listed(nm),
        "fwhm": listed(np.linspace(5.57, 6.03, nm.size)),
        "bbl": listed(AVIRIS_GOOD),
    }
    path.with_name(f"{path.name}.hdr").write_text(
        "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())
    )


def prisma_attributes(shape: tuple[int, int]) -> dict:
    attributes = {"Simulated": np.bytes_(NOTICE), "Epsg_Code": np.uint32(32632), "Projection_Name": np.bytes_("UTM")}
    for name, centres, largest in (("Vnir", PRISMA_VNIR_NM, 0.71), ("Swir", PRISMA_SWIR_NM, 1.0)):
        attributes |= {
            f"List_Cw_{name}": np.float32(centres),
            f"List_Fwhm_{name}": np.float32(11 * (centres > 0)),
            f"List_Cw_{name}_Flags": np.uint8(centres > 0),
            f"L2Scale{name}Min": np.float32(0),
            f"L2Scale{name}Max": np.float32(largest),
        }
    for vertical, row in (("U", 0.5), ("L", shape[0] - 0.5)):
        for side, column in (("L", 0.5), ("R", shape[1] - 0.5)):
            for axis, value in zip(("easting", "northing"), PRISMA_TRANSFORM @ (column, row), strict=True):
                attributes[f"Product_{vertical}{side}corner_{axis}"] = np.float32(value)
    return attributes


def write_prisma(land: Landscape, path: Path, level: str = "2D", attributes: dict | None = None) -> Path:
    """Contiguous uint16 cubes with error matrices. An L2C file also needs its geolocation added."""
    shape = land.swath.shape
    with h5py.File(path, "w") as file:
        file.attrs.update((attributes or prisma_attributes(shape)) | {"Processing_Level": np.bytes_(level)})
        fields = file.create_group(f"HDFEOS/SWATHS/PRS_L{level}_HCO/Data Fields")
        for name in ("Vnir", "Swir"):
            centres = file.attrs[f"List_Cw_{name}"].astype(float)
            low, high = (file.attrs[f"L2Scale{name}{end}"] for end in ("Min", "Max"))
            size, acquired = (shape[0], centres.size, shape[1]), centres > 0
            cube = fields.create_dataset(f"{name.upper()}_Cube", size, "u2")
            errors = fields.create_dataset(f"{name.upper()}_PIXEL_L2_ERR_MATRIX", size, "u1")
            for rows in _slabs(land):
                values = land.reflectance(np.where(acquired, centres, 1000), rows).transpose(0, 2, 1)
                values[:, ~acquired] = np.nan
                numbers = np.nan_to_num((values - low) / (high - low) * 65535)
                cube[rows] = numbers.round().clip(0, 65535)
                # Code 2 marks values that came out negative, as they do in the water-vapour bands.
                errors[rows] = 2 * (values < -0.002)
    return path

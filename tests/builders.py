"""Small simulated files in each format, written without lvraster."""

import json
from pathlib import Path

import h5py
import numpy as np
import rasterio
from affine import Affine
from rasterio.crs import CRS

ROOT = Path(__file__).parents[1]
NM = np.r_[420:1340:20, 1460:1780:20, 1980:2420:20].astype(float)
UTM = Affine(30, 0, 364_000, 0, -30, 5_810_000)
ROTATED = Affine.translation(364_000, 5_810_000) @ Affine.rotation(42) @ Affine.scale(5.2, -5.2)
LAYERS = ("prediction", "lower", "upper", "half_width", "novelty")
ENVI_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}


def numbered(bands=4, rows=3, columns=5):
    """Values that encode their own position, which exposes any flip or shift."""
    return np.arange(1, bands * rows * columns + 1).reshape(bands, rows, columns)


def braces(values):
    return "{ " + " , ".join(map(str, values)) + " }"


def write_envi(path, values, nm=None, interleave="bil", dtype="<f4", offset=0, **keys):
    order = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    path.write_bytes(b"\xff" * offset + values.transpose(order).astype(dtype).tobytes())
    header = {
        **dict(zip(("bands", "lines", "samples"), values.shape, strict=True)),
        "header offset": offset,
        "data type": ENVI_TYPES[dtype[1:]],
        "interleave": interleave,
        "byte order": int(dtype[0] == ">"),
        "map info": "{UTM, 1, 1, 364000, 5810000, 5.2, 5.2, 33, North, WGS-84, units=Meters, rotation=42}",
        "wavelength": None if nm is None else braces(nm),
    } | {key.replace("_", " "): value for key, value in keys.items()}
    lines = [f"{key} = {value}\n" for key, value in header.items() if value is not None]
    path.with_suffix(".hdr").write_text("ENVI\n" + "".join(lines))
    return path


def write_geotiff(path, values, nm=None, transform=UTM, crs="EPSG:32633", **profile):
    count, height, width = values.shape
    shape = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(path, "w", **{"driver": "GTiff"} | shape | profile, transform=transform, crs=crs) as dataset:
        dataset.write(values)
        for band, centre in enumerate(() if nm is None else nm, 1):
            dataset.update_tags(band, wavelength=centre)
    return path


def write_csv(path, X, nm=NM, **columns):
    rows = [[*columns, *(f"{centre:g}" for centre in nm)], *zip(*columns.values(), *X.T, strict=True)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def write_geojson(path, geometries, crs=32633, **columns):
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {k: v[i] for k, v in columns.items()}}
        for i, shape in enumerate(geometries)
    ]
    named = {"type": "name", "properties": {"name": f"EPSG:{crs}"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": named, "features": features}))
    return path


def write_emit(path, name, cube, glt_rows, glt_columns, fill=0):
    """`cube` is (band, downtrack, crosstrack). The lookup table counts from 0 here, with -1 for empty."""
    with h5py.File(path, "w") as file:
        file.attrs["geotransform"] = [61.0, 0.0005, 0, 36.0, 0, -0.0005]
        file.attrs["spatial_ref"] = np.bytes_(CRS.from_epsg(4326).to_wkt())
        file.create_dataset(name, data=cube.transpose(1, 2, 0).astype("f4")).attrs["_FillValue"] = [-9999.0]
        for axis, table in (("y", glt_rows), ("x", glt_columns)):
            file[f"location/glt_{axis}"] = np.where(table < 0, fill, table + 1).astype("i4")
        file["sensor_band_parameters/wavelengths"] = NM[: len(cube)]
        file["sensor_band_parameters/fwhm"] = np.full(len(cube), 8.5)
        flags = ["Cloud flag", "Cirrus flag", "Water flag", "Spacecraft Flag", "Dilated Cloud Flag", "AOD550"]
        file["sensor_band_parameters/mask_bands"] = [*flags, "H2O (g cm-2)", "Aggregate Flag"]
    return path


def write_enmap(folder, numbers, nm, clouds, level="L2A"):
    folder.mkdir()
    stem = f"ENMAP01-____{level}-DT0000000001_20220101T000000Z_001_V010000_20220102T000000Z"
    write_geotiff(folder / f"{stem}-SPECTRAL_IMAGE.TIF", numbers.astype("i2"), nodata=-32768)
    write_geotiff(folder / f"{stem}-QL_QUALITY_CLOUD.TIF", clouds[None].astype("u1"))
    bands = "".join(
        f'<bandID number="{number}"><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand>'
        "<FWHMOfBand>8</FWHMOfBand><GainOfBand>0.0001</GainOfBand><OffsetOfBand>0</OffsetOfBand></bandID>"
        for number, centre in enumerate(nm, 1)
    )
    (folder / f"{stem}-METADATA.XML").write_text(
        f"<level_X><base><level>{level}</level></base>"
        f"<specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    )
    return folder


def read_map(path):
    """The five layers as GDAL sees them, and the grid."""
    sources = [path] if path.suffix == ".tif" else [f"NETCDF:{path}:{layer}" for layer in LAYERS]
    layers = []
    for source in sources:
        with rasterio.open(source) as dataset:
            layers.append(dataset.read())
            grid = dataset.transform, dataset.crs
    return np.concatenate(layers), *grid


def expected_map(model, values, **options):
    result = model.predict_interval(values.reshape(len(values), -1).T, **options)
    return np.array([getattr(result, layer) for layer in LAYERS]).reshape(5, *values.shape[1:])

"""Damaged files end in a result or an LVRasterError: never another exception, and never a hang."""

import io
import json
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lvraster import LVRasterError, load_model, measurements, open_scene, read_table
from tests.builders import NM, ROOT, braces, numbered, write_csv, write_envi

TOKENS = [
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"{",
    b"}",
    b"=",
    b",",
    b";",
    b'"',
    b"\n",
    b"\t",
    b"\0",
    b"\xff",
    b" ",
    b".",
    b"x",
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(TOKENS) | st.binary(max_size=3)),
    min_size=1,
    max_size=4,
)
JUNK = st.sampled_from(
    [None, True, -1, 0, 10**400, 1e308, float("nan"), "", "x", "bands.good.npy", "regression.basis.npy", [], [[1]], {}]
)
MANY = settings(max_examples=300)


def damaged(content, edits):
    for share, length, replacement in edits:
        start = int(share * len(content))
        content = content[:start] + replacement + content[start + length :]
    return content


@MANY
@given(EDITS, st.booleans())
def test_envi_headers(tmp_path, edits, is_library):
    keys = {
        "fwhm": braces([5] * 4),
        "bbl": braces([1, 1, 0, 1]),
        "data_ignore_value": -9999,
        "reflectance_scale_factor": 10,
    }
    if is_library:
        keys |= {"file_type": "ENVI Spectral Library", "spectra_names": braces("abc")}
    header = write_envi(
        tmp_path / "a.img", numbered(1, 3, 4) if is_library else numbered(), NM[:4], **keys
    ).with_suffix(".hdr")
    header.write_bytes(damaged(header.read_bytes(), edits))
    with suppress(LVRasterError):
        assert (read_table(header).spectra if is_library else open_scene(header).values).size


@MANY
@given(EDITS)
def test_tables(tmp_path, edits):
    path = write_csv(tmp_path / "a.csv", numbered()[0] / 100, NM[:5], plot="abc", lma=[1.5, 2, 3])
    path.write_bytes(damaged(path.read_bytes(), edits))
    with suppress(LVRasterError):
        assert np.isfinite(measurements(read_table(path), "lma").y).all()


def use(path):
    with suppress(LVRasterError):
        model = load_model(path)
        assert model.describe()["level"] < 1
        assert model.predict_interval(np.ones((2, len(model.input.bands))) * model.input.brightness).lower.shape == (2,)


@pytest.mark.parametrize("source", sorted((ROOT / "tests/fixtures").glob("*.lvm")), ids=lambda path: path.stem)
@MANY
@given(EDITS, st.data())
def test_model_files(tmp_path, source, edits, data):
    path = tmp_path / "m.lvm"
    path.write_bytes(damaged(source.read_bytes(), edits))
    use(path)
    # The zip's checksums catch all of the above. Here they are right, and the content is wrong.
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = data.draw(st.sampled_from(["model.json"]) | st.sampled_from(sorted(members)))
    if name == "model.json":
        part = document = json.loads(members[name])
        while True:
            key = data.draw(st.sampled_from(sorted(part) if isinstance(part, dict) else range(len(part))))
            if not (isinstance(part[key], dict | list) and part[key]):
                break
            part = part[key]
        part[key] = data.draw(JUNK)
        members[name] = json.dumps(document).encode()
    elif data.draw(st.booleans()):
        members[name] = damaged(members[name][:128], edits) + members[name][128:]
    else:
        array, buffer = np.load(io.BytesIO(members[name])), io.BytesIO()
        np.save(
            buffer,
            data.draw(
                st.sampled_from(
                    [array[:0], array[1:], array[None], array.ravel(), array != 0, array * 0, array[..., :1]]
                )
            ),
        )
        members[name] = buffer.getvalue()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    use(path)

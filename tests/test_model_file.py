import hashlib
import io
import json
import zipfile
from dataclasses import astuple

import numpy as np
import pytest

from lvraster import LVIntervalRegressor, LVRasterError, load_model
from lvraster.model.file import archive
from lvraster.model.file.document import FORMAT_VERSION, document_of
from tests.builders import NM, ROOT

FIXTURES = ROOT / "tests" / "fixtures"


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as source:
        members = {member: source.read(member) for member in source.namelist()}
    with zipfile.ZipFile(path, "w") as target:
        for member, content in (members | {name: change(members[name])}).items():
            target.writestr(member, content)
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"method": "pls"},
        {"method": "auto"},
        {"method": "pcr", "intervals": "binned", "asymmetric": True, "preprocessing": "snv,savgol:7:2:1"},
        {"method": "kpls", "kernel": "anisotropic_rbf", "n_components": np.int64(4), "target_transform": "log"},
        {"method": "kpcr", "kernel": "cauchy", "calibration": "split", "intervals": "global", "bounds": (0, None)},
    ],
)
def test_the_same_numbers_after_saving_and_loading(table, options, tmp_path):
    estimator = LVIntervalRegressor(**options).fit(table[0][:70], table[1][:70], wavelengths=NM)
    estimator.save(tmp_path / "m.lvm")
    loaded = load_model(tmp_path / "m.lvm")
    np.testing.assert_array_equal(*(astuple(m.predict_interval(table[0])) for m in (loaded, estimator)))
    assert loaded.sha256 == estimator.model_.sha256 == hashlib.sha256((tmp_path / "m.lvm").read_bytes()).hexdigest()
    assert archive.pack(document_of(loaded)) == (tmp_path / "m.lvm").read_bytes()


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.lvm")), ids=lambda path: path.stem)
def test_files_of_every_released_format_still_open(path):
    stored = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(
        astuple(load_model(path).predict_interval(stored["spectra"])), stored["result"], rtol=1e-7
    )


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.lvm")), ids=lambda path: path.stem)
def test_a_stored_model_keeps_its_hash_and_survives_being_written_anew(path, tmp_path):
    model, stored = load_model(path), json.loads(path.with_suffix(".json").read_text())
    model.save(tmp_path / "copy.lvm")
    assert (tmp_path / "copy.lvm").read_bytes() == path.read_bytes()
    (tmp_path / "new.lvm").write_bytes(archive.pack(document_of(model)))
    found = load_model(tmp_path / "new.lvm").predict_interval(stored["spectra"])
    np.testing.assert_allclose(astuple(found), stored["result"], rtol=1e-7)


def test_the_manual_defines_every_key_of_the_format():
    def keys(entries):
        for key, value in entries.items():
            yield key
            for part in value if isinstance(value, list) else [value]:
                yield from keys(part) if isinstance(part, dict) else ()

    manual = (ROOT / "docs" / "model-file.md").read_text()
    documents = (document_of(load_model(path)) for path in FIXTURES.glob("*.lvm"))
    assert {key for document in documents for key in keys(document) if f"`{key}`" not in manual} == set()


def test_the_current_format_has_a_fixture():
    assert list(FIXTURES.glob(f"format{FORMAT_VERSION}_*.lvm"))


def test_a_newer_format_asks_for_an_upgrade(model_file):
    rewritten(model_file, "model.json", lambda text: text.replace(b'"format_version": 3', b'"format_version": 4'))
    with pytest.raises(LVRasterError, match=r"version 4, newer .* Upgrade"):
        load_model(model_file)


def test_a_pickled_array_is_never_loaded(model_file):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}], dtype=object), allow_pickle=True)
    with pytest.raises(LVRasterError, match="type object"):
        load_model(rewritten(model_file, "latent_space.mean.npy", lambda _: buffer.getvalue()))


def test_an_oversized_file_is_refused_unread(model_file, monkeypatch):
    with zipfile.ZipFile(model_file, "a", zipfile.ZIP_DEFLATED) as target:
        target.writestr("padding", bytes(2**22))
    monkeypatch.setattr(archive, "MAX_BYTES", 2**21)
    with pytest.raises(LVRasterError, match="at most"):
        load_model(model_file)


def test_saving_replaces_only_when_told_to(model, model_file):
    model_file.write_text("precious")
    with pytest.raises(LVRasterError, match="exists"):
        model.save(model_file)
    model.save(model_file, overwrite=True)
    assert load_model(model_file).sha256 == model.sha256

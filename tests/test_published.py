"""Importing published coefficients. The small files here are simulated; the real ones need the reference data."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
from scipy.interpolate import interp1d

from lvraster import (
    LVRasterError,
    LVRasterWarning,
    evaluate,
    import_model,
    load_model,
    open_scene,
    predict_scene,
    read_table,
)
from tests.builders import NM, ROOT, read_map, write_csv

BANDS = NM[5:40]
WEIGHTS, INTERCEPTS = np.random.default_rng(0).normal(0, 30, (7, 35)), np.linspace(60, 70, 7)


def authors_prediction(document, X):
    """Member by member, as HyTools' documentation describes."""
    for step in document["model"]["transform"]:
        X = (
            np.log(1 / X)
            if step == "absorb"
            else X / (np.mean if step == "mean" else np.linalg.norm)(X, axis=1)[:, None]
        )
    members = zip(document["model"]["coefficients"], document["model"]["intercepts"], strict=True)
    return np.mean([X @ weights + intercept for weights, intercept in members], axis=0)


def write_json(path, transform=("vector", "absorb"), rmse=12.0, **changes):
    document = {
        "name": "lma",
        "units": "g/m2",
        "wavelengths": (BANDS / 1000).tolist(),
        "wavelength_units": "micrometers",
        "model_diagnostics": {"rmse": rmse, "r_squared": 0.7, "min": 20, "max": 250},
        "model": {"transform": list(transform), "coefficients": WEIGHTS.tolist(), "intercepts": INTERCEPTS.tolist()},
    } | changes
    path.write_text(json.dumps(document))
    return document


def r_table(name="sqrt_LMA.4.comps"):
    return pd.DataFrame({name: [8, *WEIGHTS[0] / 100]}, index=["(Intercept)", *(f"Wave_{nm:g}" for nm in BANDS)])


@pytest.mark.parametrize("transform", [(), ("mean",), ("vector", "absorb"), ("absorb", "vector")])
def test_json_gives_the_mean_of_its_members(table, transform, tmp_path):
    document = write_json(tmp_path / "m.json", transform)
    import_model(tmp_path / "m.json").save(tmp_path / "m.lvm")
    model = load_model(tmp_path / "m.lvm")
    result = model.predict_interval(table[0], wavelengths=NM)
    np.testing.assert_allclose(result.prediction, authors_prediction(document, table[0][:, 5:40]), rtol=1e-10)
    np.testing.assert_allclose(result.half_width, 1.959964 * 12, rtol=1e-6)
    assert np.isnan(result.novelty).all()
    assert "nobody has tested this published model here" in model.promise


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_csv(path),
        lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"),
        lambda frame, path: frame.to_csv(path, sep=" ", index_label=False),
        lambda frame, path: frame.rename(index=lambda name: name.replace("Wave_", "X")).to_csv(path, sep="\t"),
        lambda frame, path: frame.iloc[::-1].to_csv(path),
        lambda frame, path: pd.concat([frame.T * 0.9, frame.T * 1.1]).to_csv(path, index_label="Iteration"),
    ],
)
def test_coefficient_tables_however_they_are_written(table, write, tmp_path):
    write(r_table(), tmp_path / "m.csv")
    result = import_model(tmp_path / "m.csv", target_transform="sqrt").predict_interval(table[0], wavelengths=NM)
    np.testing.assert_allclose(result.prediction, (8 + table[0][:, 5:40] @ WEIGHTS[0] / 100) ** 2)
    assert np.isnan([result.lower, result.upper, result.half_width, result.novelty]).all()
    assert not result.flags.any()
    assert np.isnan(
        import_model(tmp_path / "m.csv").predict(table[0] * (np.arange(240) > 0)[:, None], wavelengths=NM)[0]
    )


def test_a_name_that_hints_at_a_transform_is_pointed_out_and_not_acted_on(tmp_path):
    r_table().to_csv(tmp_path / "m.csv")
    with pytest.warns(LVRasterWarning, match="To map LMA, pass --transform sqrt"):
        assert import_model(tmp_path / "m.csv").describe()["target"] == "sqrt_LMA"
    facts = import_model(tmp_path / "m.csv", target_transform="sqrt").describe()
    assert (facts["target"], facts["n_components"], facts["rmse"], facts["intervals"]) == ("LMA", 4, None, "none")
    with pytest.raises(LVRasterError, match="would undo something else"):
        import_model(tmp_path / "m.csv", target_transform="log")


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("m.json", lambda path: write_json(path, ["snv"]), "transform 'snv', but the known ones"),
        ("m.json", lambda path: write_json(path, wavelengths=[500, 600]), "2 wavelengths for 35"),
        ("m.json", lambda path: write_json(path, model={"coefficients": [[1, 2]]}), "no 'intercepts'"),
        ("m.json", lambda path: write_json(path, type="forest"), "only PLSR"),
        ("m.json", lambda path: path.write_text('{"model": {"coeff'), "damaged"),
        ("m.json", lambda path: path.write_text("[1]"), "damaged"),
        ("m.csv", lambda path: r_table().iloc[1:].to_csv(path), "intercept = TRUE"),
        ("m.csv", lambda path: r_table().replace(8, np.nan).to_csv(path), "missing"),
        ("m.csv", lambda path: r_table().assign(other=1).to_csv(path), "Name it with --target"),
        ("m.csv", lambda path: r_table().iloc[[0, 1, 1]].to_csv(path), "a name of its own"),
        ("m.csv", lambda path: path.write_text(""), "not a whole model"),
    ],
)
def test_bad_files_get_a_clear_error(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(LVRasterError, match=message):
        import_model(tmp_path / name)


def test_a_gap_and_a_wrong_scale_are_refused(table, tmp_path):
    write_json(tmp_path / "m.json", ["absorb"])
    model, kept = import_model(tmp_path / "m.json"), np.r_[:20, 24:84]
    with pytest.raises(LVRasterError, match="Only a few at a gap's edge"):
        model.predict(table[0][:, kept], wavelengths=NM[kept])
    with pytest.raises(LVRasterError, match=r"--input-scale 0\.01 "):
        model.predict(100 * table[0], wavelengths=NM)


@pytest.mark.parametrize("rmse", [12.0, 0.0])
def test_every_command_takes_a_published_model(run, table, scene, values, rmse, tmp_path):
    document = write_json(tmp_path / "m.json", ["mean"], rmse)
    run("import", "m.json", "-o", "m.lvm")
    assert "mean of 7 members" in run("info", "m.lvm").out
    for output in ("m.tif", "m.nc"):
        assert (
            "novelty is unknown" in run("predict", scene, "-m", "m.lvm", "-o", output, "--quicklook", "--overwrite").out
        )
        layers = read_map(tmp_path / output)[0]
        expected = authors_prediction(document, values[5:40].reshape(35, -1).T.astype(float))
        np.testing.assert_allclose(layers[0].ravel(), expected, rtol=1e-5)
        assert np.isfinite(layers).any(axis=(1, 2)).tolist() == [True, *[rmse > 0] * 3, False]
    assert "no novelty" in run("predict", scene, "-m", "m.lvm", "-o", "x.tif", "--max-novelty", 1, status=1).err
    run("predict", scene, "-m", "m.lvm", "-o", "maps")
    with rasterio.open(next((tmp_path / "maps").glob("*m.tif"))) as file:
        assert "nobody has tested" in file.tags()["promise"]
    y = authors_prediction(document, table[0][:, 5:40]) + np.random.default_rng(0).normal(40, 5, 240)
    write_csv(tmp_path / "a.csv", table[0][:40], lma=y[:40])
    write_csv(tmp_path / "b.csv", table[0][40:], lma=y[40:])
    scores = json.loads(run("evaluate", "b.csv", "-m", "m.lvm", "--json", "--report", "r.html").out)
    assert (scores["coverage"], round(scores["bias"])) == (0 if rmse else None, -40)
    assert "lvraster calibrate" in run("evaluate", "b.csv", "-m", "m.lvm", "--sweep", status=1).err
    for command in ("adapt", "calibrate"):
        run(command, "a.csv", "-m", "m.lvm", "-o", f"{command}.lvm")
        assert json.loads(run("evaluate", "b.csv", "-m", f"{command}.lvm", "--json").out)["coverage"] > 0.85
    assert np.isfinite(load_model(tmp_path / "adapt.lvm").predict_interval(table[0], wavelengths=NM).novelty).all()


@pytest.mark.parametrize("name", ["PLSR_coefficients_leaf_mass_per_area_10nm", "hytools_plsr_test_trait_0"])
def test_real_json_models(reference_data, name):
    path = reference_data / f"models/{name}.json"
    document = json.loads(path.read_text())
    X = np.random.default_rng(0).uniform(0.05, 0.5, (20, len(document["wavelengths"])))
    found = import_model(path).predict(X, wavelengths=document["wavelengths"])
    np.testing.assert_allclose(found, authors_prediction(document, X), rtol=0, atol=1e-6)


def test_the_real_leaf_model_on_the_ely_leaves(reference_data):
    model = import_model(next(reference_data.glob("models/sqrt_LMA*.csv")), target_transform="sqrt")
    leaves, rng = read_table(reference_data / "tables/ely_plsr_data.csv"), np.random.default_rng(0)
    X, y, bands = leaves.spectra / 100, leaves.numbers("LMA_g_m2"), {"wavelengths": leaves.wavelengths}
    np.testing.assert_allclose(model.predict(X[:3], **bands), [41.51, 42.85, 41.49], atol=0.005)
    assert evaluate(model, X, y, **bands).rmse == pytest.approx(9.1, abs=0.05)
    draws = (np.split(rng.permutation(178), [10]) for _ in range(100))
    after = [evaluate(model.adapted(X[few], y[few], **bands), X[rest], y[rest], **bands) for few, rest in draws]
    assert 0.93 < np.mean([result.coverage for result in after]) < 0.98
    assert np.mean([result.rmse for result in after]) < 7


def test_the_real_canopy_model_maps_an_aviris_line_and_enmap(reference_data):
    model = import_model(next(reference_data.glob("models/PLSR*.json")))
    with pytest.warns(LVRasterWarning, match="lacks 1780 nm"):
        layers = predict_scene(model, open_scene(ROOT / "sample_scenes/aviris_simulated_rfl.hdr")).compute()
    np.testing.assert_array_equal(layers.prediction.notnull(), layers["flags"] & 1 == 0)
    with pytest.warns(LVRasterWarning, match=r"lacks 1450, 1770-1780 nm, which carry \d\.\d% of the model's weight"):
        cube = open_scene(reference_data / "enmap_potsdam/potsdam.tif")
        lma = predict_scene(model, cube).prediction.values
    red, near_infrared = (cube.values[np.abs(cube.wavelength.values - nm).argmin()] for nm in (665, 850))
    # SciPy's cubic interpolation, as HyTools applies it, gives a median of 79.
    assert np.nanmedian(lma[near_infrared > 4 * red]) == pytest.approx(79, abs=1)


def coefficients_file(path, slopes, nm, intercept=40.0, end="\n"):
    lines = ['"","lma"', f'"(Intercept)",{intercept}', *(f'"Wave_{w:g}",{s}' for w, s in zip(nm, slopes, strict=True))]
    path.write_text("\n".join(lines) + end)
    return path


@pytest.mark.parametrize("steps", [None, "absorb"])
@pytest.mark.parametrize(("scale", "full"), [("fraction", 1), ("percent", 100), ("x10000", 10_000)])
def test_the_scale_that_a_model_was_fitted_on_can_be_stated(run, table, tmp_path, scale, full, steps):
    slopes, X = np.sin(NM / 90), np.abs(table[0]) + 0.01
    options = ["--reflectance", scale, *(["--preprocess", steps] if steps else [])]
    run("import", coefficients_file(tmp_path / "c.csv", slopes, NM), "-o", "m.lvm", *options)
    expected = 40 + (-np.log(full * X) if steps else full * X) @ slopes
    np.testing.assert_allclose(load_model("m.lvm").predict(X), expected)
    np.testing.assert_allclose(
        load_model("m.lvm").adapted(X[:9], expected[:9] + np.arange(9) % 3 / 1e3).predict(X), expected, atol=0.5
    )


@pytest.mark.parametrize(("factor", "words"), [(0.001, "next to flat"), (1000, "far outside its authors' range")])
def test_a_map_that_is_flat_or_far_off_says_so(scene, tmp_path, factor, words):
    document = {"wavelengths": NM.tolist(), "coefficients": [[factor] * NM.size], "intercepts": [50]}
    (tmp_path / "m.json").write_text(json.dumps(document | {"model_diagnostics": {"min": 0, "max": 200}}))
    with pytest.warns(LVRasterWarning, match=words):
        predict_scene(import_model(tmp_path / "m.json"), open_scene(scene))


def test_bands_are_interpolated_as_hytools_does(table, tmp_path):
    nm, slopes = np.arange(505.0, 1200, 50), np.cos(np.arange(14)) * 100
    document = {"wavelengths": nm.tolist(), "fwhm": [50] * 14, "coefficients": [slopes.tolist()], "intercepts": [0]}
    (tmp_path / "m.json").write_text(json.dumps(document))
    found = import_model(tmp_path / "m.json").predict(table[0], wavelengths=NM)
    np.testing.assert_allclose(found, interp1d(NM, table[0], "cubic")(nm) @ slopes, atol=2e-3)


def test_bands_without_weight_are_not_needed(table, tmp_path):
    nm = np.arange(420.0, 2420, 20)
    model = import_model(coefficients_file(tmp_path / "c.csv", np.isin(nm, NM) * 2.0, nm))
    np.testing.assert_allclose(model.predict(table[0], wavelengths=NM), 40 + 2 * table[0].sum(axis=1))


def test_older_layouts_of_hytools(table, tmp_path):
    X, members = np.abs(table[0]) + 0.01, {"intercept": [1, 3], "coefficients": [[1, 2], [3, 4]]}
    early = {"trait_name": "n", "wavelengths": NM[:2].tolist(), "model": {"transform": [], **members}}
    sandbox = {"model_wavelengths": NM[:2].tolist(), **members, "vector_norm": True, "transform": "log(1/R)"}
    sandbox["vector_norm_wavelengths"] = NM.tolist()
    for document, spectra in ((early, X), (sandbox, -np.log(X / np.linalg.norm(X, axis=1, keepdims=True)))):
        (tmp_path / "m.json").write_text(json.dumps(document))
        found = import_model(tmp_path / "m.json").predict(X, wavelengths=NM)
        np.testing.assert_allclose(found, 2 + spectra[:, :2] @ [2, 3])


def test_a_file_that_is_cut_short_or_has_a_stray_row_is_named(tmp_path):
    with pytest.warns(LVRasterWarning, match="at Wave_2400, so it may be cut short"):
        import_model(coefficients_file(tmp_path / "c.csv", NM / 1e3, NM, end=""))
    with pytest.raises(LVRasterError, match="'Total' is not a band"):
        import_model(coefficients_file(tmp_path / "c.csv", NM / 1e3, NM, end='\n"Total",9\n'))

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import shapely

from lvraster import LVIntervalRegressor, load_model, read_table
from sample_scenes.landscape import field_table
from tests.builders import NM, ROOT, UTM, read_map, write_csv, write_envi, write_geojson, write_geotiff

SAMPLES = ROOT / "sample_scenes"


@pytest.fixture
def csv_file(table, tmp_path):
    place = np.arange(240)
    return write_csv(tmp_path / "a.csv", table[0], lma=table[1], site=place // 8, x=place * 10, y=place * 0)


def modules_loaded_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "lvraster", *map(str, arguments)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rsplit("|")[-1].strip().split(".")[0] for line in lines}


def test_help_and_predict_load_only_what_they_need(scene, model_file, tmp_path):
    assert not modules_loaded_by("--help") & {"numpy", "rich", "rasterio", "dask"}
    loaded = modules_loaded_by("predict", scene, "-m", model_file, "-o", tmp_path / "m.tif")
    assert "dask" in loaded
    assert not loaded & {"sklearn", "matplotlib", "distributed", "h5py", "xarray"}


@pytest.mark.parametrize("command", ["info", "extract", "fit", "calibrate", "evaluate", "predict"])
def test_help_is_short_and_has_an_example(run, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = run(command, "--help").out
    assert f"examples:\n  lvraster {command} " in text
    assert len(text.splitlines()) <= 90


def test_the_command_fits_what_the_estimator_fits(run, csv_file, table, tmp_path):
    flags = "--method kpcr --kernel cauchy --components 4 --level 0.9 --calibration split --seed 3 --asymmetric"
    more = "--transform log --bounds 0, --preprocess snv --drop 400-500 --group SITE --no-standardize"
    out = run("fit", csv_file, "--target", "LMA", "-o", "m.lvm", *flags.split(), *more.split()).out
    estimator = LVIntervalRegressor(
        "kpcr",
        kernel="cauchy",
        n_components=4,
        level=0.9,
        calibration="split",
        random_state=3,
        asymmetric=True,
        target_transform="log",
        bounds=(0, None),
        preprocessing="snv",
        drop="400-500",
        standardize=False,
    ).fit(*table, wavelengths=NM, groups=np.arange(240) // 8)
    np.testing.assert_allclose(
        *(m.predict_interval(table[0]).upper for m in (load_model(tmp_path / "m.lvm"), estimator))
    )
    assert "Guaranteed" in out


def test_repeated_ranges_and_steps_add_up_and_other_repeats_warn(run, csv_file):
    flags = "--drop 400-700 --drop water --keep 400-1000 --keep 2000-2100 --preprocess log --preprocess snv"
    more = "--method pcr --method pls --components 3 --components 3 -o a.lvm --output b.lvm"
    said = run("fit", csv_file, "--target", "lma", *flags.split(), *more.split()).err
    facts = json.loads(run("info", "b.lvm", "--json").out)
    assert (facts["band_ranges"], facts["preprocessing"]) == ("720-1000, 2000-2100 nm", ["log", "snv"])
    assert "--method takes one value, so pls is used and not pcr" in said
    assert said.count("takes one value") == 2


def test_blocks_calibrate_evaluate_and_info(run, csv_file, model_file):
    assert "240 in 24 groups" in run("calibrate", csv_file, "-m", model_file, "-o", "n.lvm", "--block-size", 100).out
    facts = json.loads(run("info", "n.lvm", "--json").out)
    assert (facts["calibration"], facts["n_calibration_groups"], facts["n_components"]) == ("reused", 24, 6)
    extras = ("--sweep", "--pairs-bootstrap", csv_file)
    scores = json.loads(run("evaluate", csv_file, "-m", "n.lvm", "--json", *extras).out)
    assert (scores["n"], len(scores["sweep"]), len(scores["baselines"])) == (240, 60, 3)
    # One width for all, but where the bound at zero cuts it short.
    assert (
        scores["baselines"]["global_conformal"]["mean_width"] <= scores["baselines"]["global_conformal"]["median_width"]
    )
    text = run("evaluate", csv_file, "-m", "n.lvm", *extras).out
    assert f"{scores['coverage']:.1%}" in text
    assert "pairs bootstrap" in text


@pytest.mark.parametrize(
    ("scene", "stem"), [("prisma_simulated.he5", "prisma"), ("aviris_simulated_rfl.hdr", "aviris")]
)
def test_the_sample_scenes_from_plots_to_an_honest_map(run, tmp_path, scene, stem):
    run("extract", SAMPLES / scene, "--reference", SAMPLES / f"{stem}_simulated_plots.geojson", "-o", "t.csv")
    run("fit", "t.csv", "--target", "lma", "--method", "pls", "-o", "m.lvm")
    run("predict", SAMPLES / scene, "-m", "m.lvm", "-o", "m.tif")
    (layers, *grid), (truth, *true_grid) = (
        read_map(tmp_path / "m.tif"),
        read_map(SAMPLES / f"{stem}_simulated_lma.tif"),
    )
    known = np.isfinite(truth[0])
    assert grid[0].almost_equals(true_grid[0])
    assert np.mean(((layers[1] <= truth) & (truth <= layers[2]))[0, known]) == pytest.approx(0.95, abs=0.03)
    assert json.loads(run("info", SAMPLES / scene, "--json").out)["rotated"] == (stem == "aviris")
    assert read_table(tmp_path / "t.csv").text("plot")[0] == "P001"


def test_each_remedy_for_field_spectra_works(run, values, tmp_path):
    fine = np.arange(350.0, 2501)
    X, y = field_table(60, fine)
    write_csv(tmp_path / "leaves.csv", 100 * X, fine, lma=y)
    write_envi(tmp_path / "line.img", values, NM)
    fit, predict = (("fit", "leaves.csv", "--target", "lma", "--method", "pls"), ("predict", "line.hdr", "-o", "m.tif"))
    run(*fit, "-o", "all.lvm")
    assert "--bands-like" in run(*predict, "-m", "all.lvm", status=1).err
    assert "--input-scale 0.01" in run(*fit, "-o", "like.lvm", "--bands-like", "line.hdr").err
    assert "--input-scale 100 " in run(*predict, "-m", "like.lvm", status=1).err
    assert not (tmp_path / "m.tif").exists()
    assert "552 of 660" in run(*predict, "-m", "like.lvm", "--input-scale", 100).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("info nothing.tif", "does not exist"),
        ("info lma.lvm.png", "does not exist"),
        ("fit a.csv --target height -o m.lvm", "lma, site, x, y"),
        ("fit a.csv --target y -o m.lvm", "constant"),
        ("fit a.csv --target lma -o a.csv --overwrite", "also an input"),
        ("fit a.csv --target lma -o lma.lvm", "--overwrite"),
        ("fit a.csv --target lma -o m.lvm --report m.lvm", "both be named"),
        ("fit a.csv --target lma -o m.lvm --min-ndvi 0.3", "are for scenes"),
        ("fit scene.tif --target lma -o m.lvm", "needs --reference"),
        ("predict scene.tif -m a.csv -o m.tif", "not an lvraster model"),
        ("predict scene.tif -m lma.lvm -o m.png", ".tif or .nc"),
        ("predict scene.tif -m lma.lvm -o scene.tif --overwrite", "also an input"),
        ("predict scene.tif -m lma.lvm -o m.tif --input-scale -1", "positive factor"),
        ("predict scene.tif -m lma.lvm -o m.tif --output-crs mars", "not a known CRS"),
        ("predict scene.tif -m lma.lvm -o a.csv/m.tif", "Could not write"),
        ("predict a.csv -m lma.lvm -o m.tif", "must end in .csv"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(run, csv_file, scene, model_file, tmp_path, arguments, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = run(*arguments.split(), status=1)
    assert message in outcome.err
    assert (outcome.err.count("error:"), outcome.out) == (1, "")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "arguments", ["fit", "predict a b -m m -o x.tif", "predict a -m m -o x --workers 1 --scheduler s"]
)
def test_wrong_usage_is_status_2(run, arguments):
    assert "usage:" in run(*arguments.split(), status=2).err


def test_an_unknown_option_shows_its_commands_usage(run):
    assert run("info", "a.tif", "--colour", status=2).err.startswith("usage: lvraster info")


def test_a_picture_is_stale_unless_it_may_be_a_namesakes(run, scene, model_file):
    run("predict", scene, "-m", model_file, "-o", "lma.tif", "--quicklook")
    assert "lma_quicklook.png" not in run("predict", scene, "-m", model_file, "-o", "lma.nc").err
    Path("lma.nc").unlink()
    assert "lma_quicklook.png" in run("predict", scene, "-m", model_file, "-o", "lma.tif", "--overwrite").err


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        ("extract scene.tif --reference p.geojson", "--sheet a --encoding cp1252 --header-row 2 --band-columns a:b"),
        ("extract scene.tif --reference p.geojson", "--xy a,b --max-samples 9 --seed 1 --target lma --pixels"),
        ("extract scene.tif --reference p.csv", "--layer a --sheet a"),
        ("extract scene.tif --reference r.tif", "--pixels --radius 5 --xy a,b --decimal , --join a.csv"),
        ("calibrate a.csv -m lma.lvm", "--radius 5 --max-samples 9 --seed 1 --sheet a"),
    ],
)
def test_no_option_is_ignored_silently(run, csv_file, scene, values, model_file, tmp_path, arguments, unused):
    x, y = UTM @ (10.5, 15.5)
    write_geojson(tmp_path / "p.geojson", [shapely.Point(x, y)], lma=[1])
    write_geotiff(tmp_path / "r.tif", values[:1])
    (tmp_path / "p.csv").write_text(f"x,y\n{x},{y}\n")
    more = ["-o", "out.csv" if "extract" in arguments else "out.lvm", *(["--on", "id"] if "--join" in unused else [])]
    said = [line for line in run(*arguments.split(), *unused.split(), *more).err.splitlines() if " nothing " in line]
    assert set(re.findall(r"--[-\w]+", unused)) <= set(re.findall(r"--[-\w]+", " ".join(said)))


def test_fit_shows_a_dozen_options_and_the_rest_on_request(run):
    usual, every = (
        set(re.findall(r"^  (?:-\w.*, )?(--[a-z-]+)", run("fit", flag).out, re.M)) for flag in ("-h", "--help-all")
    )
    assert {"--reference", "--target", "--group", "--help-all"} < usual < every
    assert len(usual - {"--help-all"}) == 12
    assert len(every) > 50

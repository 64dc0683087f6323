"""Measurements from a second table."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely

from lvraster import LVRasterError, LVRasterWarning, load_model, read_table
from tests.builders import NM, UTM, write_csv, write_geojson


@pytest.fixture
def spectra(table, tmp_path):
    return write_csv(tmp_path / "spectra.csv", table[0][:4], id=["007", "Äb", "007", "x"], n=[1, 2, 3, 4])


def test_ids_that_do_not_match_are_listed_on_both_sides(spectra):
    lab = pd.DataFrame({"ID": ["a\u0308B", "y", "7.0"], "lma": [20, 30, 10]})
    with pytest.warns(LVRasterWarning) as said:
        found = read_table(spectra, join=lab, on="id")
    np.testing.assert_array_equal(found.numbers("lma"), [10, 20, 10, np.nan])
    assert [str(warning.message)[-4:] for warning in said] == [": x.", ": y."]


def test_ids_that_only_look_alike_stay_apart(spectra):
    lab = pd.DataFrame({"id": ["7", "007", "Äb", "x"], "lma": [1, 2, 3, 4]})
    assert read_table(spectra, join=lab, on="id").numbers("lma").tolist() == [2, 3, 2, 4]


@pytest.mark.parametrize("on", ["id=sample", "sample", "id"])
def test_the_ids_may_have_two_names_and_the_second_table_wins(spectra, on):
    lab = pd.DataFrame({"sample": ["x", "Äb", "007"], "n": [40, 20, 10]})
    with pytest.warns(LVRasterWarning, match="input_n"):
        found = read_table(spectra, join=lab, on=on)
    assert (found.numbers("n").tolist(), found.numbers("input_n").tolist()) == ([10, 20, 10, 40], [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("lab", "on", "message"),
    [
        ({"id": ["x", "x"], "lma": [1, 2]}, "id", "several rows for id x"),
        ({"id": ["p", "q"], "lma": [1, 2]}, "id", "No id matches"),
        ({"id": ["x"]}, "tree", "no column 'tree'"),
        ({"id": ["x"]}, None, "go together"),
    ],
)
def test_refusals(spectra, lab, on, message):
    with pytest.raises(LVRasterError, match=message):
        read_table(spectra, join=pd.DataFrame(lab), on=on)


def test_every_command_fits_what_one_table_fits(run, table, tmp_path):
    ids = [f"s{number}" for number in range(240)]
    write_csv(tmp_path / "whole.csv", table[0], lma=table[1])
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(table[0], ids, NM).to_excel(book, sheet_name="Spectra", index_label="id")
        pd.DataFrame({"id": ids, "lma": table[1]})[::-1].to_excel(book, sheet_name="Lab", index=False)
    parts, fit = ("a.xlsx", "--join", "a.xlsx", "--on", "id"), ("--target", "lma", "--method", "pls", "--components", 4)
    run("fit", "whole.csv", *fit, "-o", "whole.lvm")
    run("fit", *parts, *fit, "-o", "parts.lvm")
    np.testing.assert_allclose(*(load_model(tmp_path / f"{name}.lvm").predict(table[0]) for name in ("whole", "parts")))
    run("calibrate", *parts, "-m", "whole.lvm", "-o", "new.lvm")
    assert json.loads(run("evaluate", *parts, "-m", "new.lvm", "--json").out)["n"] == 240


def test_plots_take_their_measurements_and_the_lab_table_is_never_overwritten(run, scene, tmp_path):
    write_geojson(tmp_path / "p.geojson", [shapely.Point(UTM @ (x, 15.5)) for x in (9.5, 11.5)], plot=[1, 2])
    (tmp_path / "lab.csv").write_text("Plot;lma\n2;20,5\n1;10,5\n")
    command = ("extract", scene, "--reference", "p.geojson", "--join", "lab.csv", "--on", "plot", "-o")
    run(*command, "t.csv")
    assert pd.read_csv(tmp_path / "t.csv").lma.tolist() == [10.5, 20.5]
    assert "also an input" in run(*command, "lab.csv", "--overwrite", status=1).err

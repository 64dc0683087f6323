"""Choosing and calibrating for a new site."""

import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

from lvraster import LVIntervalRegressor, LVRasterError, evaluate, load_model
from lvraster.plots import Trial
from tests.builders import write_csv
from tests.test_intervals import draw


def survey(rng, sites, rows=30):
    """Each site adds a bias of its own, which its spectra do not show."""
    X, y, _ = draw(rng, sites * rows, lambda t, rng: rng.normal(0, 0.2, len(t)))
    marks = rng.normal(size=(sites, 8)).repeat(rows, axis=0) + rng.normal(0, 1, (len(y), 8))
    return np.hstack([X, marks]), y + rng.normal(size=sites).repeat(rows), np.arange(sites).repeat(rows)


@pytest.mark.parametrize("method", ["auto", "pls"])
def test_naming_the_sites_allows_for_a_bias_that_spectra_do_not_show(method):
    rng, found = np.random.default_rng(0), []
    for _ in range(6):
        (X, y, sites), new = survey(rng, 8, 12), survey(rng, 60, 5)[:2]
        models = (LVIntervalRegressor(method).fit(X, y, sites=labels) for labels in (None, sites))
        found.append([evaluate(model, *new).coverage for model in models])
    untold, told = np.mean(found, axis=0)
    assert told > max(0.9, untold + 0.04)


def test_each_sites_bias_is_that_of_a_fit_without_it():
    X, y, sites = survey(np.random.default_rng(1), 3)
    model = LVIntervalRegressor("pls", n_components=3).fit(X, y, sites=np.array(["c", "a", "b"])[sites])
    errors = cross_val_predict(PLSRegression(3), X, y, groups=sites, cv=LeaveOneGroupOut()) - y
    found = Trial.on_calibration_rows(model).by_site()
    assert list(found) == ["c", "a", "b"]
    np.testing.assert_allclose([site.bias for site in found.values()], errors.reshape(3, -1).mean(axis=1))


def test_naming_sites_never_narrows_the_intervals():
    X, y, _ = draw(np.random.default_rng(2), 120)
    model = LVIntervalRegressor("pls", intervals="global").fit(X, y, sites=np.arange(120) % 12).model_
    assert (
        model.calibration.widths.above
        >= model.calibration.under(model.calibration.rule, model.calibration.evidence.within).widths.above
    )


def test_a_plot_seen_in_two_seasons_does_not_predict_itself():
    rng = np.random.default_rng(3)
    X, y = np.tile(rng.normal(size=(30, 40)), (2, 1)) + rng.normal(0, 0.01, (60, 40)), np.tile(rng.normal(size=30), 2)
    model = LVIntervalRegressor("pls", n_components=10).fit(X, y, groups=np.arange(60) % 30, sites=np.arange(60) // 30)
    assert model.summary_.r2 < 0.3


def test_the_command_line_shows_each_site_and_the_promise_names_them(run, table, tmp_path):
    X, y = table[0][:90], table[1][:90]
    write_csv(tmp_path / "a.csv", X, lma=y + np.repeat([0, 30], 45), place=np.repeat(["north", "south"], 45))
    fit = ("fit", "a.csv", "--target", "lma", "--method", "pls", "-o", "m.lvm")
    assert "--site in place of --group" in run(*fit, "--group", "place", status=1).err
    said = run(*fit, "--site", "place", "--report", "r.html").out
    biases = {line.split()[0]: float(line.split()[2]) for line in said.splitlines()[-2:]}
    assert biases == pytest.approx({"north": 30, "south": -30}, abs=6)
    assert "<th>south</th>" in (tmp_path / "r.html").read_text()
    model = load_model(tmp_path / "m.lvm")
    assert "each of 2 sites" in model.promise
    assert model.recalibrated(table[0][90:], table[1][90:]).promise.startswith("Guaranteed")


@pytest.mark.parametrize(
    ("sites", "options", "message"),
    [
        (np.zeros(40), {}, "takes two"),
        (np.arange(40) > 3, {}, "4 independent"),
        (np.arange(40) % 2, {"calibration": "split"}, "says nothing of a new site"),
        ([1, 2], {}, "2 site labels for 40 rows"),
    ],
)
def test_unusable_sites_are_refused(table, sites, options, message):
    with pytest.raises(LVRasterError, match=message):
        LVIntervalRegressor(**options).fit(table[0][:40], table[1][:40], sites=sites)

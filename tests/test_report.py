from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

from lvraster import LVIntervalRegressor, open_scene, predict_scene
from lvraster.plots import Trial, band_importance, observed_against_predicted, quicklook, render_report
from tests.builders import NM, write_csv


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(run, table, tmp_path):
    name, unit = "<script>$\\bad{$", "<b>&$x^$"
    write_csv(tmp_path / "a.csv", table[0], **{name: table[1]})
    options = ("--method", "pls", "--components", 3, "--intervals", "binned", "--unit", unit)
    run("fit", "a.csv", "--target", name, *options, "-o", "m.lvm", "--report", "r.html")
    page = Page((tmp_path / "r.html").read_text())
    assert f"The model predicts {name} with" in page.text
    assert unit in page.text
    assert not {"script", "b", "link"} & {tag for tag, _ in page.tags}
    assert [attributes["src"][:14] for tag, attributes in page.tags if tag == "img"] == ["data:image/png"] * 9


def test_the_verdict_says_when_things_are_wrong(table):
    X, noise = table[0], np.random.default_rng(0).normal(size=240)
    model = LVIntervalRegressor("pls").fit(X[:120], noise[:120])
    text = Page(render_report(Trial.on_new_rows(model, X[120:], 4 * noise[120:]))).text
    assert "has no skill" in text
    assert "intervals do not hold" in text


def test_the_verdict_says_when_a_constant_width_is_better(model, table):
    X, rng = table[0], np.random.default_rng(0)
    result = model.predict_interval(X)
    errors = rng.normal(size=240) * result.half_width / 2
    for noise, is_said in ((errors, False), (rng.permutation(errors), True)):
        text = Page(render_report(Trial.on_new_rows(model, X, result.prediction + noise))).text
        assert ("constant width would have scored better" in text) == is_said


def test_figures_show_the_data(model, table):
    trial = Trial.on_new_rows(model, *table)
    inside, outside = observed_against_predicted(trial).axes[0].lines[:2]
    np.testing.assert_allclose(sorted([*inside.get_ydata(), *outside.get_ydata()]), np.sort(table[1]))
    stretches = band_importance(trial).axes[0].lines[:3]
    assert np.concatenate([line.get_xdata() for line in stretches]).tolist() == NM.tolist()


def test_the_quicklook_has_four_panels_and_units(model, scene):
    layers = predict_scene(model, open_scene(scene))
    figure = quicklook(layers, open_scene(scene))
    assert [panel.get_title().split()[0] for panel in figure.axes[:4]] == [
        "True",
        "Prediction",
        "Half-width",
        "Novelty",
    ]
    assert [bar.get_ylabel() for bar in figure.axes[4:6]] == ["g/m2"] * 2
    np.testing.assert_array_equal(figure.axes[2].images[0].get_array().filled(np.nan), layers.half_width)


@pytest.mark.parametrize(("given", "name"), [((), "m_quicklook.png"), (("look.png",), "look.png")])
def test_the_quicklook_flag(run, model_file, scene, tmp_path, given, name):
    run("predict", scene, "-m", model_file, "-o", "m.nc", "--quicklook", *given)
    assert imread(tmp_path / name).std() > 0.1

"""The manual's examples run, and do what it says."""

import json
import re

import numpy
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import spherical_jn

from nbodykit_hermes import Ensemble, FilteredCorrelation, Gaussian, theory
from tests import manual, mocks
from tests.manual import DOCS, ROOT
from tests.reference import exact

PAGES = [page for page in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))] if manual.examples(page)]
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    names = {} if page.name == "README.md" else manual.common_names()
    for example in manual.examples(page)[page.name == "tutorial.md" :]:
        printed = example.run(names)
        if example.shown:
            texts = printed, example.shown
            words, shown = (NUMBER.sub("#", each).split() for each in texts)
            assert words == shown, f"it prints:\n{printed}"
            numbers = (numpy.array(NUMBER.findall(each), float) for each in texts)
            assert_allclose(*numbers, 0.01, err_msg=f"it prints:\n{printed}")
    pyplot.close("all")


def test_the_readme_lists_every_page():
    links = set(re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text()))
    assert {f"docs/{page.name}" for page in DOCS.glob("*.md")} - links <= {"docs/index.md"}


def test_links_lead_to_pages_and_headings():
    broken = []
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", manual.prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in manual.anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


@pytest.fixture
def tapered():
    """The window that the contributors' page adds."""
    names = {"__name__": "__main__"}
    manual.examples(DOCS / "contributing.md")[0].run(names)
    return names["TaperedSphere"]([15, 25, 35])


def transform(k, r):
    return 15 * spherical_jn(2, numpy.outer(r, k)) / numpy.outer(r, k) ** 2


def test_a_new_window_measures_saves_and_plots(tapered, tmp_path):
    position = mocks.thomas(200, 10, 5, 100, seed=1)
    xi = FilteredCorrelation(mocks.catalog(position, 100), Nmesh=48, window=tapered)
    counted, sigma = exact.Points(position, 100, 35).xi(tapered.profile)
    assert (abs(xi.corr["corr"] - counted) < 0.3 * sigma).all()

    Ensemble([xi]).save(tmp_path / "xi.json")
    (loaded,) = Ensemble.load(tmp_path / "xi.json").results
    assert loaded.window == tapered and "TaperedSphere([15, 25, 35])" in str(loaded)
    ax = loaded.plot(Figure().subplots(), mocks.wiggly_power)
    assert_allclose(ax.lines[0].get_ydata(), tapered.r**2 * xi.corr["corr"])
    predicted = theory.correlation(mocks.wiggly_power, tapered)
    assert_allclose(ax.lines[-1].get_ydata(), tapered.r**2 * predicted, 0.01)


def test_a_new_window_is_predicted(tapered):
    k = numpy.linspace(1e-4, 3, 3000)
    assert_allclose(tapered.fourier(k), transform(k, tapered.r), atol=1e-5)
    terms = mocks.wiggly_power(k) * numpy.exp(-4 * k**2) * k**2 * (k[1] - k[0]) / (2 * numpy.pi**2)
    predicted = theory.correlation(mocks.wiggly_power, tapered, Gaussian(2))
    assert_allclose(predicted, transform(k, tapered.r) @ terms, 1e-3)


def test_a_window_that_is_written_again_replaces_the_first(tapered):
    """As when a notebook's cell is run again. The package's own names are safe from that."""
    cat = mocks.catalog(mocks.poisson(100, 100, seed=1), 100)
    again = type("TaperedSphere", (type(tapered),), {})
    assert type(FilteredCorrelation(cat, Nmesh=24, window=again(20)).window) is again
    impostor = type("Shell", (type(tapered),), {})
    assert not isinstance(FilteredCorrelation(cat, Nmesh=24, edges=[20, 30]).window, impostor)


def test_a_file_with_an_unknown_window_names_it(tmp_path):
    state = json.loads((ROOT / "tests" / "algorithms" / "saved" / "v1-xi.json").read_text())
    state["attrs"]["window"]["kind"] = "Novel"
    (tmp_path / "xi.json").write_text(json.dumps(state))
    with pytest.raises(ValueError, match="no window or filter is called 'Novel'; import"):
        FilteredCorrelation.load(tmp_path / "xi.json")

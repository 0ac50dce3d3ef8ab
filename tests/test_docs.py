"""The code in the README, the docs and examples/ runs."""

import re
import runpy
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxcrn._cli import main
from tests.helpers import ROOT, few_samples, slow_unless

pytestmark = few_samples

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [found[1] for line in lines if (found := re.search(r"(?:^|&& )jaxcrn (.*)", line))]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


WITH_CODE = [
    slow_unless(page.name == "README.md", page, id=page.name)
    for page in PAGES
    if blocks(page, "python") or commands(page)
]


@pytest.mark.parametrize("page", WITH_CODE)
def test_a_page_runs(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    for command in commands(page):
        assert main(shlex.split(command, comments=True)) == 0, command
    assert "crn" in names or commands(page)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_files_that_the_docs_name_exist():
    for page in PAGES:
        for name in re.findall(r"`((?:jaxcrn/|tests/|_\w+/)[\w/]+\.py)`", page.read_text("utf-8")):
            assert (ROOT / name).exists() or (ROOT / "jaxcrn" / name).exists(), (page.name, name)


OUTCOMES = {
    "sensitivities": lambda names: names["hessian"].converged,
    "fit_from_csv": lambda names: (
        abs(names["result"].parameters["km"] - 2) < 4 * names["result"].stderr["km"] < 0.4
    ),
    "neural_propensity": lambda names: abs(names["learned_law"](6, names["trained"]) - 10) < 0.5,
    "tune_noise": lambda names: abs(names["noise"] - 0.2) < 0.01 and abs(names["mean"] - 50) < 1,
    "steady_state": lambda names: np.allclose(names["response"].value[[0, -1]], [30, 6], rtol=0.01),
    "first_passage": lambda names: (
        abs(np.median(names["paths"].stopped) / names["waiting"].mean.value - 0.9) < 0.1
    ),
    "posterior": lambda names: (
        abs(names["draws"]["km"].std() / names["best"].stderr["km"] - 1) < 0.25
    ),
    "cluster": lambda names: names["hessian"].samples == 100_000,
}
# `python -m benchmarks measured` runs the fit to yeast cells, whose data are not in the project.
SCRIPTS = [path for path in sorted(ROOT.glob("examples/*.py")) if path.stem != "fit_yeast"]


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_an_example_does_what_it_says(script, tmp_path):
    if script.stem == "posterior":
        pytest.importorskip("numpyro")
    assert OUTCOMES[script.stem](runpy.run_path(str(script)))
    assert script.stem == "cluster" or (tmp_path / f"{script.stem}.png").exists()

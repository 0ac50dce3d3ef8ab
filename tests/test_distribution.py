"""`distribution`, by the master equation and by samples."""

import json
from math import inf

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxcrn as crn
from jaxcrn._cli import main
from tests.helpers import assert_within, network, slow_but

PAIR = network({"X": 0, "Y": 0}, {"-> X": "k", "X ->": "X", "-> Y": "2", "Y ->": "Y"}, {"k": 6.0})
EITHER = pytest.mark.parametrize("method", ["exact", "simulate"])


def assert_matches(found, exact):
    """Every value within its error, and none that matters left out."""
    errors, bound = (1, 1e-9) if found.method == "exact" else (4.5, 0.002)
    assert_within(found.probability, found.stderr, exact, errors, slack=0)
    assert found.stderr.max() < bound
    assert np.all(np.sum(exact, axis=-1) > 1 - bound)


@EITHER
def test_one_species_at_several_times_and_at_steady_state(method):
    found = crn.distribution(PAIR, "X", [0, 1, inf], method=method, seed=0)
    assert found.method == method
    assert found.values.tolist() == list(range(len(found.values)))
    assert_matches(found, stats.poisson.pmf(found.values, 6 * -np.expm1([[0], [-1], [-inf]])))


@EITHER
def test_two_formulas_with_a_draw(method):
    observables = ["binomial(X, 0.5)", "-2*Y"]
    found = crn.distribution(PAIR, observables, 1, parameters={"k": 3}, method=method, seed=0)
    means = np.array([1.5, 2]) * (1 - 1 / np.e)
    assert_matches(found, stats.poisson.pmf(found.values / [1, -2], means).prod(axis=1))


@pytest.mark.parametrize("method", slow_but(["exact", "simulate"], "exact"))
def test_a_steady_start_and_a_count_of_firings(method):
    start = crn.Steady({"k": 1})
    found = crn.distribution(PAIR, "X + fired(`X ->`)", 0.5, start=start, method=method, seed=0)
    assert_matches(found, stats.poisson.pmf(found.values, 1 + 6 * 0.5))


def test_auto_solves_unless_it_is_given_samples_or_cannot():
    assert crn.distribution(PAIR, "X", 1, start={"X": 2}).method == "exact"
    first, again = (crn.distribution(PAIR, "X", [0, 1, inf], samples=1500, seed=3) for _ in "12")
    assert (first.method, first.samples) == ("simulate", 1500)
    assert np.array_equal(first.probability, again.probability)

    varied = network({"X": 0}, {"-> X": "k"}, {"k": "gamma(2, 3)"})
    found = crn.distribution(varied, "X", 1, seed=0)
    assert found.method == "simulate"
    assert_matches(found, stats.nbinom.pmf(found.values, 2, 0.25))


@pytest.mark.parametrize(
    ("observable", "options", "message"),
    [
        ("X/2", {"method": "exact"}, "whole values, but 'X/2' can be"),
        ("normal(X, 1)", {}, r"whole values, but .* draws normal"),
        (["X", "Y", "X + Y"], {}, "one or two observables, not 3"),
        ("X", {"method": "tree"}, "Choose from auto, exact, simulate"),
        ("X", {"method": crn.Exact(max_states=5)}, "max_states=5"),
    ],
    ids=range(5),
)
def test_a_mistake_is_named(observable, options, message):
    with pytest.raises(crn.Error, match=message):
        crn.distribution(PAIR, observable, inf, **options)


def test_it_is_shown_as_text_a_table_and_a_picture():
    one, two = crn.distribution(PAIR, "X", inf), crn.distribution(PAIR, ["X", "Y"], [1, inf])
    assert str(one).splitlines()[2].split()[:3] == ["inf", "6", "2.449"]
    assert one.to_pandas().loc[4, "probability"] == pytest.approx(stats.poisson.pmf(4, 6))
    assert two.to_pandas().loc[(inf, 0, 0), "probability"] == pytest.approx(np.exp(-8))
    assert one.plot().axes[0].get_xlabel() == "X"
    assert [ax.get_title() for ax in two.plot().axes[:2]] == ["time 1", "steady state"]
    plt.close("all")


def test_the_command(capsys, tmp_path):
    flags = ["--observe", "M", "--time", "0", "--start", "steady", "--set", "km=1", "--json"]
    assert main(["distribution", "gene", *flags, "--plot", str(tmp_path / "counts.png")]) == 0
    found = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(
        found["probability"], stats.poisson.pmf(found["values"], 4), 0, 1e-10
    )
    assert (tmp_path / "counts.png").exists()
    plt.close("all")

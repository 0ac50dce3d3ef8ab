"""Observables of the whole path, stopping, and derivatives in the times of doses and switches."""

import math
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray

import jaxcrn as crn
from tests.helpers import (
    EVERY_METHOD,
    SAMPLES,
    assert_mean,
    assert_orders,
    assert_within,
    derivatives_of,
    few_samples,
    network,
    sampled,
    slow_but,
)

# At the time t1 a dose arrives, and Y may be made from then on.
DOSED = crn.Network(
    {"X": 0, "Y": 0},
    {"c": 0.8, "d": 0.5, "t1": 0.7},
    [
        crn.Reaction("X ->", rate="d", name="decay"),
        crn.Reaction("-> Y", propensity="c*(time > t1)"),
    ],
    events=[crn.Event.at("t1", {"X": "X + 3"})],
)
FORMULAS = ["X", "integral(d*X)/time", "fired(decay)", "ever(Y >= 1)", "first(Y >= 1)"]

DEATH = network({"X": 3}, {"X ->": "d*X"}, {"d": 0.5})


def dosed_means(c, d, t1):
    left, waits = 3 * jnp.exp(-d * (2 - t1)), jnp.exp(-c * (2 - t1))
    return [left, (3 - left) / 2, 3 - left, 1 - waits, t1 + (1 - waits) / c]


@few_samples
@pytest.mark.parametrize("method", slow_but(EVERY_METHOD, "guided", "exact"))
def test_every_method_differentiates_whole_paths_in_rates_and_in_times(method):
    samples = {"tree": 20_000, "poisson-path": 6_000, "guided": 4000}
    found = crn.hessian(DOSED, FORMULAS, 2, **sampled(method, samples.get(method, 100_000)))
    precision = 0.5 if method == "finite-difference" else 0.05
    assert_orders(found, derivatives_of(dosed_means, 0.8, 0.5, 0.7), precision)


@few_samples
def test_they_combine_in_any_formula_which_the_exact_method_may_refuse():
    """The lifetimes of three molecules add up to a gamma variate, and the longest ends the run."""
    formulas = ["integral(X)^2", "integral(X) > 6", "first(X == 0)^2", "ever(fired(`X ->`) > 1)"]

    def means(d):
        rates = d * jnp.arange(1, 4)
        last = jnp.sum(1 / rates) ** 2 + jnp.sum(rates**-2)
        return [12 / d**2, jnp.exp(-6 * d) * (1 + 6 * d + 18 * d**2), last, 1 + 0 * d]

    with pytest.warns(crn.AccuracyWarning, match="never varied"):
        found = crn.hessian(DEATH, formulas, 80, method="likelihood-ratio", samples=10**6, seed=0)
    assert_orders(found, derivatives_of(means, 0.5), 0.05)
    with pytest.raises(crn.ModelError, match=r"integral\(\) and first\(\) only as terms"):
        crn.mean(DEATH, formulas[0], 1, method="exact")


@few_samples
@pytest.mark.parametrize("method", slow_but(["guided", "exact"], "exact"))
def test_a_period_a_first_time_and_a_corner_have_derivatives_at_several_times(method):
    model = network(
        {"X": 0, "Y": 0},
        {"X ->": "X", "-> Y": "4*max(time - t0, 0)"},
        {"period": 0.8, "start": 0.3, "t0": 0.6},
        events=[crn.Event.every("period", {"X": "X + 4"}, first="start")],
    )

    def means(period, start, t0):
        def at(time, doses):
            left = sum(4 * jnp.exp(start + n * period - time) for n in range(doses))
            return [left, 2 * (time - t0) ** 2]

        return [at(1.5, 2), at(2.3, 3)]

    found = crn.hessian(model, ["X", "Y"], [1.5, 2.3], **sampled(method, 2000))
    assert_orders(found, derivatives_of(means, 0.8, 0.3, 0.6), 0.01)


@pytest.mark.slow
@few_samples
def test_a_function_of_time_follows_the_moved_clock():
    wave = crn.Reaction("-> X", propensity=lambda x, p, t: 2 + 2 * jnp.cos(t), bound=4)
    halving = crn.Event.at("t1", {"X": "binomial(X, 0.5)"})
    model = crn.Network({"X": 0}, {"t1": 1.0}, [wave], events=[halving])
    found = crn.hessian(model, "X", 2, method="likelihood-ratio", samples=10**6, seed=0)
    exact = derivatives_of(lambda t: 4 + 2 * jnp.sin(2.0) - t - jnp.sin(t), 1)
    assert_orders(found, exact, 0.1)


@pytest.mark.parametrize(
    ("changes", "observable", "time", "reason"),
    [
        ({}, "X", [0.7, 2], "falls on 0, an output time or another"),
        ({"t1": 0}, "X", 2, "falls on 0, an output time or another"),
        ({}, "integral(X) > 1", 2, "decides when event"),
        ({}, "X*(time > t1)", 2, "moves a jump in the observable"),
    ],
)
def test_a_time_with_no_derivative_is_named(changes, observable, time, reason):
    with pytest.raises(crn.ModelError, match=f"'t1' .*{reason}"):
        crn.gradient(DOSED, observable, time, wrt="t1", parameters=changes)


def test_a_time_cannot_move_past_jumps_that_are_not_known_in_advance():
    model = network({"X": 0}, {"-> X": "floor(time)*(time > t1)"}, {"t1": 1.5})
    with pytest.raises(crn.ModelError, match="'t1' moves a jump"):
        crn.gradient(model, "X", 3)


@pytest.mark.slow
def test_expectation_moves_a_dose_and_is_nan_only_in_a_time_that_falls_on_an_output():
    f = crn.expectation(DOSED, "X", 2, samples=8192, method="likelihood-ratio")
    slopes = jax.jit(jax.vmap(jax.grad(f), (None, 0)))
    keys = jax.random.split(jax.random.key(0), 30)
    found = slopes({"d": 0.5, "t1": 1.2}, keys)
    rows = np.array([found["d"], found["t1"]]).T
    exact = derivatives_of(lambda d, t1: dosed_means(1.0, d, t1)[0], 0.5, 1.2, order=1)[1]
    errors = rows.std(0, ddof=1) / np.sqrt(len(rows))
    assert_within(rows.mean(0), errors, exact)
    assert errors.max() < 0.02
    tied = slopes({"d": 0.5, "t1": 2.0}, keys)
    assert np.isnan(tied["t1"]).all() and np.isfinite(tied["d"]).all()


def test_a_released_checkpoint_that_left_a_dose_time_out_resumes_without_it(tmp_path):
    path = shutil.copy(SAMPLES / "timed-checkpoint-1.npz", tmp_path)
    model = network(
        {"X": 0}, {"X ->": "d*X"}, {"d": 0.5, "t1": 1.0}, events=[crn.Event("time >= t1", {"X": 9})]
    )
    found = crn.gradient(model, "X", 3, method="likelihood-ratio", samples=3000, checkpoint=path)
    assert (found.names, found.samples, found.seed) == (("d",), 3000, 5)
    assert_within(found.value, found.stderr, [-18 / math.e])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("fired(decoy)", "unknown reaction 'decoy'.*decay"),
        ("ever(X > 1, 2)", "takes 1 argument"),
        ("integral(X*time)", "holds still between reactions"),
        ("ever(sin(time) > X)", "linear function"),
    ],
)
def test_a_mistake_in_an_observable_of_the_path_is_named(formula, message):
    with pytest.raises(crn.ModelError, match=message):
        crn.mean(DOSED, formula, 1)


def test_until_stops_each_path_where_it_was_and_spends_nothing_more(tmp_path):
    model = network(
        {"X": 0}, {"-> X": "2"}, events=[crn.Event.every(5, {"X": 0}, first=100, name="wipe")]
    )
    stopped = crn.simulate(model, [1, 1e4], 4000, seed=0, until="X >= 3", max_steps=50)
    free = crn.simulate(model, [1], 4000, seed=0)
    assert np.array_equal(stopped["X"][:, 0], np.minimum(free["X"][:, 0], 3))
    assert np.array_equal(stopped.stopped <= 1, free["X"][:, 0] >= 3)
    assert (stopped["X"][:, 1] == 3).all() and (stopped.events == 3).all()
    assert_mean(stopped.stopped, 1.5)
    assert np.isinf(free.stopped).all()

    early = crn.simulate(model, [0.5, 1], 4000, seed=0, until="X >= 3", output=tmp_path / "a.npz")
    assert np.array_equal(early.stopped, np.where(stopped.stopped <= 1, stopped.stopped, np.inf))
    assert np.array_equal(crn.Paths.open(tmp_path / "a.npz").stopped, early.stopped)
    early.save(tmp_path / "a.csv")
    early.save(tmp_path / "a.nc")
    assert np.allclose(pandas.read_csv(tmp_path / "a.csv")["stopped"][::2], early.stopped)
    assert np.array_equal(xarray.load_dataset(tmp_path / "a.nc")["stopped"], early.stopped)
    with pytest.raises(crn.ModelError, match="cannot go on"):
        crn.simulate(model, [2], start=early)

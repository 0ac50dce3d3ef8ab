"""The exact method is right, or refuses."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcrn as crn
from tests.helpers import (
    assert_orders,
    assert_within,
    derivatives_of,
    few_samples,
    network,
    slow_but,
)

pytestmark = few_samples

BIRTHS = network({"X": 0}, {"-> X": "k", "X ->": "g*X"}, {"k": 10.0, "g": 1.0})


def assert_solves(model, observable, time, formula, wrt=None, precision=1e-5, **options):
    """To second order, and within the error that it states."""
    found = crn.hessian(model, observable, time, wrt=wrt, method="exact", **options)
    exact = derivatives_of(formula, *(model.parameters[name] for name in found.names))
    assert_orders(found, exact, precision, errors=1, slack=0)


def mean(model, observable, time, **options):
    return crn.mean(model, observable, time, method="exact", **options)


def test_bursts_and_a_random_start():
    values = {"k": 3.0, "g": 1.0, "b": 4.0, "x0": 4.0}
    model = network({"X": "poisson(x0)"}, {"-> geometric(b) X": "k", "X ->": "g*X"}, values)

    def moments(k, g, b, x0):
        return jnp.array([k * b / g + (x0 - k * b / g) * jnp.exp(-2 * g), k * b / g])

    assert_solves(model, "X", [2, inf], moments)
    assert_solves(model, "X^2", inf, lambda k, g, b, _: k * b / g * (k * b / g + 1 + b))


def test_two_species_are_halved_at_each_division():
    division = crn.Event.every(1, {"X": "binomial(X, q)", "Y": "binomial(Y, q)"}, first=1)
    laws = {"-> X": "k", "-> Y": "k/2"}
    model = network({"X": 0, "Y": 0}, laws, {"k": 4.0, "q": 0.5}, events=[division])
    assert_solves(model, "X*Y", 3.5, lambda k, q: (k * (0.5 + q + q**2 + q**3)) ** 2 / 2)


def test_draws_may_be_nested_and_a_parameter_may_be_one():
    values = {"m": 3.0, "q": 0.4, "n": "geometric(q)"}
    model = network({"X": "binomial(poisson(m), q)"}, {"X ->": "n*X"}, values)
    assert_solves(model, "X", 1, lambda m, q: m * q / (1 + q - q * np.exp(-1)))


def test_a_draw_whose_outcome_is_certain_in_some_states():
    events = [crn.Event.at([1], {"Y": "poisson(c*X) + binomial(2, X*q)"})]
    model = network({"X": 1, "Y": 0}, {"X ->": "X"}, {"c": 2.0, "q": 0.3}, events=events)
    assert_solves(model, "Y*(Y - 1)", 2, lambda c, q: (c * c + 4 * c * q + 2 * q * q) / np.e)


def test_a_continuous_draw_is_taken_only_if_it_is_rounded():
    model = network(
        {"X": "floor(exponential(r))", "Y": "round(normal(m, 2))"},
        {"X ->": "X"},
        {"r": 0.4, "m": 30.3},
    )
    assert_solves(model, "X + Y", 1, lambda r, m: m + 1 / np.e / jnp.expm1(r))
    with pytest.raises(crn.ModelError, match=r"draws gamma\(2, 3\), whose outcomes"):
        mean(network({"X": "round(gamma(2, 3))"}, {"X ->": "X"}), "X", 1)


def test_a_draw_that_is_out_of_range_is_named():
    model = network({"X": 3}, {"X ->": "X"}, events=[crn.Event.at([1], {"X": "binomial(X, X/2)"})])
    with pytest.raises(crn.SimulationError, match="cannot draw binomial"):
        mean(model, "X", 2)


def test_doses_move_with_their_period_and_their_first_time():
    doses = crn.Event.every("period", {"X": "X + 3"}, first="first")
    model = network(
        {"X": 0}, {"X ->": "g*X"}, {"g": 1.0, "period": 1.0, "first": 0.5}, events=[doses]
    )

    def left(g, period, first):
        return 3 * jnp.exp(-g * (12 - first - period * jnp.arange(12))).sum()

    assert_solves(model, "X", 12, left)
    assert_solves(model, "integral(g*X)", 12, lambda *values: 36 - left(*values))


def test_a_switch_and_a_corner_move():
    values = {"k": 2.0, "s": 1.0, "t0": 0.5}
    model = network({"X": 0}, {"-> X": "k*(time > s)*time + max(time - t0, 0)"}, values)
    assert_solves(model, "X", 3, lambda k, s, t0: k * (9 - s * s) / 2 + (3 - t0) ** 2 / 2)


def test_a_steady_start_has_derivatives_of_its_own():
    start = crn.Steady({"k": "k/2"})
    assert_solves(BIRTHS, "X", 2, lambda k, g: k / g * (1 - jnp.exp(-2 * g) / 2), start=start)


@pytest.mark.parametrize("volume", [20, 3000])
def test_both_basins_are_weighed_however_deep_the_valley(volume):
    """At the larger volume, the valley's probability is below 1e-60."""
    up, down = f"a*X*(X - 1)/{volume} + c*{volume}", f"b*X*(X - 1)*(X - 2)/{volume**2} + 2.95*X"
    counts = np.arange(6.0 * volume + 200)

    def logarithms(a, b, c):
        births = a * counts * (counts - 1) / volume + c * volume
        deaths = b * (counts + 1) * counts * (counts - 1) / volume**2 + 2.95 * (counts + 1)
        return jnp.cumsum(jnp.log(births / deaths)) - jnp.log(births / deaths)

    def upper_share(*values):
        return jax.nn.softmax(logarithms(*values)) @ (counts > volume)

    low, high = 0.1, 1.0
    with jax.enable_x64(True):
        while abs((share := upper_share(3.0, (b := (low + high) / 2), 0.25)) - 0.5) > 0.2:
            low, high = (b, high) if share > 0.5 else (low, b)
    model = network({"X": 0}, {"-> X": up, "X ->": down}, {"a": 3.0, "b": b, "c": 0.25})
    assert_solves(model, f"X > {volume}", inf, upper_share)


def test_a_switch_of_two_species_forgets_the_side_that_it_starts_on():
    """It flips far too seldom for any leak to show. By symmetry, each side has a half."""
    laws = {
        "-> U": "1 + 40/(1 + (V/12)^6)",
        "U ->": "U",
        "-> V": "1 + 40/(1 + (U/12)^6)",
        "V ->": "V",
    }
    found = mean(network({"U": 40, "V": 0}, laws), "(U > V) + (U == V)/2", inf)
    assert_within(found.value, found.stderr, 0.5, errors=1, slack=0)
    assert found.stderr < 1e-6


def test_very_stiff_rates_lose_no_digits():
    laws = {"A -> B": "fast*A", "B -> A": "1e8*B", "B ->": "slow*B"}
    model = network({"A": 5, "B": 0}, laws, {"fast": 3e8, "slow": 1.0})

    def total(fast, slow):
        trace = fast + 1e8 + slow
        quick = (trace + jnp.sqrt(trace**2 - 4 * fast * slow)) / 2
        return 5 * quick / (quick - fast * slow / quick) * jnp.exp(-2 * fast * slow / quick)

    assert_solves(model, "A + B", 2, total, precision=1e-6)
    assert mean(model, "A + B", 2).stderr < 1e-7


def logistic(size):
    return network({"X": size}, {"X -> 2 X": "2*X", "X ->": f"X + X*X/{size}"})


def test_a_population_that_dies_out_after_ages_is_not_taken_to_last():
    deaths = np.arange(1, 2000) * (1 + np.arange(1, 2000) / 200)
    times = [0.0]  # to go down by one, from the top
    for count in range(1999, 0, -1):
        times.append((1 + 2 * count * times[-1]) / deaths[count - 1])
    found = mean(logistic(200), ["X", "first(X == 0)"], inf)
    assert_within(found.value / [1, sum(times[-200:])], 1e-6, [0, 1], errors=1)
    assert mean(logistic(4000), "X", inf).value == 0  # after a time of 1e530


def test_what_is_rare_happens_in_the_end():
    assert mean(BIRTHS, "ever(X == 90)", inf).value == pytest.approx(1)
    laws = {"-> X": "10", "X ->": "X", "A ->": "A*(X > 80)"}
    assert mean(network({"X": 0, "A": 1}, laws), "A", inf).value == 0
    laws = {"-> X": "10*A", "X ->": "X", "A ->": "1e-20*A"}
    assert mean(network({"X": 0, "A": 1}, laws), "X", inf).value == 0


def test_closed_classes_are_weighed_by_their_chances():
    laws = {"S -> A": "a*S", "S -> B": "S", "-> X": "k*A + 2*B", "X ->": "X"}
    model = network({"S": 1, "A": 0, "B": 0, "X": 0}, laws, {"a": 3.0, "k": 7.0})
    assert_solves(model, "X", inf, lambda a, k: (a * k + 2) / (a + 1))
    laws = {"A -> B": "k*A", "B -> A": "B"}
    model = network({"A": "poisson(m)", "B": 0}, laws, {"m": 3.0, "k": 2.0})
    assert_solves(model, "B", inf, lambda m, k: m * k / (1 + k))


def test_a_first_passage_needs_no_limit_beyond_it():
    model = network({"X": 0}, {"-> X": "k"}, {"k": 2.0})
    assert_solves(model, "first(X >= 3000)", inf, lambda k: 3000 / k)


def test_a_rate_that_dies_away_has_a_limit():
    model = network({"X": 0}, {"-> X": "k*exp(-g*time)"}, {"k": 3.0, "g": 0.5})
    assert_solves(model, "X", inf, lambda k, g: k / g)


def test_a_rate_of_zero_has_a_derivative_at_the_limit_unless_that_jumps():
    assert_solves(BIRTHS.replace(parameters={"k": 0}), "X^2", inf, lambda k, g: k / g * (1 + k / g))
    with pytest.raises(crn.SimulationError, match="jumps as soon as a rate that is zero"):
        crn.gradient(network({"X": 2}, {"X ->": "g*X"}, {"g": 0}), "X", inf, method="exact")


@pytest.mark.parametrize(
    ("laws", "observable", "events", "cause"),
    [
        ({"-> X": "1"}, "X", [], "'X' can grow without bound"),
        ({"-> X": "1 + X*X/500", "X ->": "X"}, "X", [], "'X' can grow without bound"),
        ({"-> X": "1 + sin(time)", "X ->": "X"}, "X", [], "rates stop changing"),
        ({"X ->": "X"}, "X", [crn.Event.every(1, {"X": 3})], "comes again for ever"),
        ({"-> X": "1", "X ->": "X"}, "integral(X)", [], "may go on growing for ever"),
    ],
    ids=range(5),
)
def test_a_model_with_no_limit_is_told_why(laws, observable, events, cause):
    with pytest.raises(crn.SimulationError, match=f"no limit of long times.*{cause}"):
        mean(network({"X": 0}, laws, events=events), observable, inf)


@pytest.mark.parametrize("observable", ["X > 60", "exp(X)"])
def test_an_answer_from_far_out_in_the_tail_is_accurate(observable):
    rate = 10 * (1 - np.exp(-3))
    exact = stats.poisson.sf(60, rate) if ">" in observable else np.exp(rate * (np.e - 1))
    found = mean(BIRTHS, observable, 3)
    assert_within(found.value, found.stderr, exact, errors=1, slack=0)
    assert found.stderr < 1e-5 * exact


def test_a_long_oscillation_is_not_damped_away():
    """A ring of 500 states, which the distribution has gone round 150 times."""
    model = network({"X": 0}, {"-> X": "500"}, events=[crn.Event("X >= 500", {"X": 0})])
    turn = 2 * np.pi / 500
    found = mean(model, f"1 + cos({turn}*X)", 150)
    assert_within(found.value, found.stderr, 1 + np.exp(75_000 * np.expm1(1j * turn)).real)
    assert found.stderr < 1e-6


def test_a_fault_is_an_error_only_in_a_state_that_occurs():
    model = network({"X": 0}, {"-> X": "30.5 - X", "X ->": "g*X"}, {"g": 100.0})
    assert mean(model, "X", 5).value == pytest.approx(30.5 / 101)
    with pytest.raises(crn.SimulationError, match=r"is -0\.5 at time 0, in the state X=31"):
        mean(model, "X", 5, parameters={"g": 0.1})


@pytest.mark.parametrize(
    "events",
    [
        [crn.Event("A == 0", {"T": "time"})],
        [crn.Event("A == 0", {"T": "time + 1"}), crn.Event("time >= T", {"B": 1})],
        [crn.Event("A == 0", {"B": "time > 1"})],
        [crn.Event("A == 0", {"B": 1}), crn.Event("B == 1", {"T": "floor(time)"})],
    ],
    ids=range(4),
)
def test_an_event_that_keeps_a_random_time_is_refused(events):
    model = network({"A": 1, "B": 0}, {"A ->": "2*A"}, {"T": 99}, events=events)
    with pytest.raises(crn.ModelError, match=r"event '\w == \d' fires at a random time"):
        crn.mean(model, "T + B", 2, method="exact")


def test_a_switch_in_a_state_that_is_only_passed_through_is_found():
    """Until time 1 each molecule that arrives is taken away at once, and from then on they stay."""
    events = [crn.Event("time < X", {"X": 0})]
    model = network({"X": 0}, {"-> X": "X < 1"}, events=events)
    found = crn.mean(model, "X", 3, method="exact")
    assert_within(found.value, found.stderr, 1 - np.exp(-2))


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("100*exp(-(time - 50.3)^2/1e-4)", np.sqrt(np.pi)),
        ("time/1e3 + 0.001*exp(-(time - 21.7)^2/1e-3)", 5 + 0.001 * np.sqrt(np.pi / 1e3)),
        ("max(0, 100 - 1e4*abs(time - 77.7))", 1),
    ],
)
def test_a_narrow_pulse_is_not_stepped_over(law, mean):
    found = crn.mean(network({"X": 0}, {"-> X": law}), "X", 100, method="exact")
    assert_within(found.value, found.stderr, mean, slack=0)
    assert found.stderr < 1e-6 * mean


def test_a_pulse_in_a_function_is_not_stepped_over():
    def pulse(x, p, t):
        return jnp.where(abs(t - 50.3) < 0.01, 100.0, 0)

    model = crn.Network({"X": 0}, {}, [crn.Reaction("-> X", propensity=pulse, bound=100)])
    found = crn.mean(model, "X", 100, method="exact")
    assert_within(found.value, found.stderr, 2, slack=0)


@pytest.mark.parametrize("law", ["abs(time - 5) < 0.01", "piecewise(1, max(0, sin(time)), 0)"])
def test_a_jump_that_is_not_at_a_given_instant_is_refused(law):
    with pytest.raises(crn.ModelError, match="cannot locate the jumps in time"):
        crn.mean(network({"X": 0}, {"-> X": law}), "X", 100, method="exact")


def test_a_long_schedule_does_not_swamp_the_set_of_states():
    doses = np.arange(1, 60)
    model = network({"X": 0}, {"X ->": "X"}, events=[crn.Event.at(doses, {"X": "X + 3"})])
    found = crn.mean(model, "X", 60, method=crn.Exact(max_states=100))
    assert_within(found.value, found.stderr, 3 * np.exp(doses - 60).sum())


def random_network(seed):
    """Two species, with laws, rules and events that may each read counts, parameters and time."""
    generator = np.random.default_rng(seed)

    def pick(*templates):
        x, y = generator.permutation(["A", "B"])
        early, late = np.sort(generator.uniform(0.1, 1.9, 2)).round(2)
        fields = {"x": x, "y": y, "s": early, "t": late, "n": generator.integers(1, 4)}
        return generator.choice(templates).format(**fields)

    def factor():
        return pick("1", "k", "drive", "u", "(1 + sin({n}*time))", "(time > {s})", "1/(1 + {x})")

    laws = {"-> A": f"2*(total < 4)*{factor()}", "A -> B": f"A*{factor()}", "B ->": f"B*{factor()}"}
    laws[pick("{x} ->", "2 {x} -> {y}", "{x} + {y} -> {x}")] = f"0.5*{factor()}"
    events = []
    for _ in range(generator.integers(1, 4)):
        change = pick("{x}={n}", "{x}=0", "{x}={y}", "k={n}/2", "k=time", "k=2 - k", "wait={x}/2")
        assignments = dict([change.replace("2 - k", "abs(2 - k)").split("=")])
        timing = pick("at", "every", *["trigger"] * 4)
        if timing == "at":
            events.append(crn.Event.at(generator.uniform(0, 2, 6), assignments))
        elif timing == "every":
            events.append(crn.Event.every(pick("{t}"), assignments, first=pick("0", "{s}")))
        else:
            trigger = pick(
                "{x} > {n}",
                "total == {n}",
                "time >= {s}",
                "time > {t}",
                "time >= wait",
                "{x} >= {n} && {s} < time < {t}",
                "time < {x}/{n}",
            )
            events.append(crn.Event(trigger, assignments, fires_at_start=generator.random() < 0.5))
    rules = {"total": "A + B", "drive": pick("k*exp(-time)", "k/(1 + total)", "min(time, {t})")}
    series = crn.Series([0.2, 0.9, 1.6], generator.uniform(0, 2, 3), pick("linear", "step"))
    start = dict(zip("AB", generator.integers(0, 3, 2), strict=True))
    values = {"k": 1.5, "wait": 1.0}
    return network(start, laws, values, rules=rules, events=events, inputs={"u": series})


def agrees(seed):
    """False if the exact method refuses the network."""
    model = random_network(seed)
    observables = ["A", "B", "A*B", "k", "drive"]
    times = [1, 2]
    try:
        found = crn.mean(model, observables, times, method="exact")
    except crn.Error as error:
        if "exact method" not in str(error):
            raise
        return False
    paths = crn.simulate(model, times, 100_000, seed=seed)
    samples = np.stack([paths[name] for name in observables], axis=2)
    # The floor covers an outcome that is too rare for any of the paths to have met it.
    errors = samples.std(axis=0) / np.sqrt(len(paths)) + 2 / len(paths)
    assert_within(samples.mean(axis=0), errors, found.value, errors=4.5)
    assert np.all(errors < 0.005 * (1 + found.value))
    return True


@pytest.mark.parametrize(
    "seeds", slow_but([range(1), range(1, 7), range(7, 13)], range(1)), ids=str
)
def test_it_agrees_with_sampling_on_random_networks(seeds):
    assert sum(map(agrees, seeds)) > len(seeds) / 2

"""The exact method is right, or refuses."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcrn as crn
from tests.helpers import assert_within, few_samples, network, slow_but

pytestmark = few_samples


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
        pytest.param(
            "time/1e3 + 0.001*exp(-(time - 21.7)^2/1e-3)",
            5 + 0.001 * np.sqrt(np.pi / 1e3),
            marks=pytest.mark.slow,
        ),
        pytest.param("max(0, 100 - 1e4*abs(time - 77.7))", 1, marks=pytest.mark.slow),
    ],
)
def test_a_narrow_pulse_is_not_stepped_over(law, mean):
    found = crn.mean(network({"X": 0}, {"-> X": law}), "X", 100, method="exact")
    assert_within(found.value, found.stderr, mean, slack=0)
    assert found.stderr < 1e-6 * mean


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_long_schedule_does_not_swamp_the_set_of_states():
    doses = np.arange(1, 60)
    model = network({"X": 0}, {"X ->": "X"}, events=[crn.Event.at(doses, {"X": "X + 3"})])
    found = crn.mean(model, "X", 60, method=crn.Exact(max_states=5000))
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

"""Parsing, printing and evaluating formulas, and bounding them over time."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxcrn as crn
from jaxcrn._kinetics import formulas, intervals
from jaxcrn._symbolic.expression import TIME, number, symbol
from jaxcrn._symbolic.operators import call, compute, evaluate
from jaxcrn._symbolic.parser import parse, resolve
from jaxcrn._symbolic.switching import isolate_time

UNARY = ["neg", "abs", "exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "cosh", "floor", "not"]
ARITHMETIC = ["add", "mul", "div", "pow", "min", "max", "mod", "rem"]
BINARY = [*ARITHMETIC, "lt", "ge", "eq", "and", "or", "xor"]

trees = st.recursive(
    st.sampled_from([TIME, TIME, symbol("a"), *map(number, (0, 0.5, 1, 2, 3, -1.5))]),
    lambda inner: st.one_of(
        st.builds(call, st.sampled_from(UNARY), inner),
        st.builds(call, st.sampled_from(BINARY), inner, inner),
        st.builds(call, st.just("piecewise"), inner, inner, inner),
    ),
    max_leaves=6,
)


def value(text, time=0.0, **names):
    return float(compute(resolve(parse(text), names), names, time))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/140*A", 3 / 140),
        ("1/2", 0.5),
        ("-A^2", -9),
        ("2^-1", 0.5),
        ("1e-3*A", 0.003),
        ("2^3**2", 512),
        ("A - 1 - 1", 1),
        ("12/A/2", 2),
        ("1 < A < 2", 0),
        ("A > 1 && !(A > 5)", 1),
        ("piecewise(1, A < 2, 2, A < 4, 3)", 2),
        ("log(exp(A)) + log10(100)", 5),
        ("pi", math.pi),
    ],
)
def test_arithmetic_is_ordinary(text, expected):
    assert value(text, A=3) == pytest.approx(expected, rel=1e-14)


def test_the_models_names_win_over_built_in_ones():
    assert value("pi + time + exp", time=100, pi=1, exp=4) == 105


@given(trees)
def test_a_printed_formula_reads_back_to_the_same_value(tree):
    again = resolve(parse(str(tree)), ["a"])
    np.testing.assert_allclose(*(compute(f, {"a": 1.7}, 0.6) for f in (again, tree)), rtol=1e-9)


@given(st.text("aA1.e+-*/^(),<>=!&|`[] _", max_size=12))
@example("__import__('os').getcwd()")
def test_any_text_is_a_formula_or_a_model_error(text):
    with contextlib.suppress(crn.ModelError):
        tree = parse(text)
        assert parse(str(tree)).symbols == tree.symbols


@pytest.mark.parametrize(
    "text", ["(" * 5000 + "1" + ")" * 5000, "-" * 5000 + "1", "1" + "/2" * 5000], ids=len
)
def test_deep_nesting_is_refused(text):
    with pytest.raises(crn.ModelError, match="nested"):
        parse(text)


@settings(max_examples=150)
@given(trees, st.floats(0, 7), st.floats(0.01, 5))
def test_a_ceiling_holds_over_its_whole_window(tree, start, length):
    # Squaring time keeps comparisons from counting as switches, which a window never spans.
    tree = resolve(parse(str(tree).replace("time", "(time*time)")), ["a"])
    values = np.atleast_1d(compute(tree, {"a": 1.7}, np.linspace(start, start + length, 200)))
    with jax.enable_x64(True):
        ends = jnp.float64(start), jnp.float64(start + length)
        ceiling = float(intervals.upper_bound(tree, lambda _: jnp.float64(1.7), *ends, np.float64))
    # Only a valid propensity needs one, and NaN counts as no ceiling.
    if np.all(np.isfinite(values) & (values >= 0)):
        assert not ceiling < values.max() * (1 - 1e-12)


@given(st.sampled_from(["lt", "le", "gt", "ge"]), *[st.integers(-3, 3)] * 3)
def test_isolating_time_keeps_a_comparisons_truth(op, slope, offset, time):
    test = call(op, resolve(parse("a*time + b"), ["a", "b"]), number(1))
    values = {"a": slope, "b": offset}
    assert compute(isolate_time(test), values, time) == compute(test, values, time)


@pytest.mark.parametrize("quick", [False, True])
def test_powers_and_their_derivatives_hold_at_zero_and_below(quick):
    formula = parse("(X/K)^n")
    formula = formulas.with_quick_powers(formula) if quick else formula
    ops = formulas.operations(np.float64)

    def power(theta, count):
        return evaluate(formula, {"K": theta[0], "n": theta[1], "X": count}.get, 0, ops)

    def plain(theta, count):
        return (count / theta[0]) ** theta[1]

    def orders(f):
        return jax.jit(lambda *x: (f(*x), jax.jacfwd(f)(*x), jax.jacfwd(jax.jacfwd(f))(*x)))

    with jax.enable_x64(True):
        ours = orders(power)
        theirs = orders(plain)
        for exponent in (0.5, 1.0, 1.5, 2.0):
            theta = jnp.array([3.0, exponent])
            assert not any(np.any(part) for part in ours(theta, 0.0))
            for found, expected in zip(ours(theta, 7.0), theirs(theta, 7.0), strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-15)
        assert ours(jnp.array([1.0, 3.0]), -2.0)[0] == pytest.approx(-8, rel=1e-14)
        assert np.isnan(ours(jnp.array([1.0, 0.5]), -2.0)[0])

"""A newcomer's mistakes each get a short message that says what to do, before anything compiles."""

import math

import jax
import numpy as np
import optax
import pytest

import jaxcrn as crn
from tests.helpers import GENE, network

DATA = {"time": [1, 2], "P": [5, 9]}

MISTAKES = {
    "crn.Reaction('A -> B')": "give either rate=",
    "crn.Reaction('A <-> B', rate=1)": "each direction",
    "crn.Reaction('A -> B', rate=(1, 2))": "reversible arrow",
    "crn.Reaction('NF-κB ->', rate=1)": "backticks",
    "crn.Event(5, {'A': 1})": "crn.Event.at",
    "crn.Event.at([1, -2], {'A': 1})": "cannot be negative",
    "crn.Event.every(0, {'A': 1})": "above 0",
    "crn.Event.every(1, {'A': 1}, start=2)": "Choose from period, assignments, first",
    "network({'A': 1}, {}, {'p': -1}, events=[crn.Event.every('p', {'A': 1})])": "period is -1",
    "network({'A': 1}, {}, events=[crn.Event.at('A', {'A': 1})])": "only parameters",
    "crn.Series([1, 1], [2, 3])": "must increase",
    "crn.Series([1, 2], [2])": "a value for each",
    "crn.Series([1, 2], [2, np.nan])": "must be finite",
    "crn.Series([1], [2], kind='steps')": "Did you mean 'step'",
    "network({'A': 1}, {}, inputs={'u': ([1], [2])})": r"crn.Series\(times, values\)",
    "crn.load('gene', combinatorial='yes')": "True or False",
    "crn.Reaction('A = B', rate=1)": "needs one arrow",
    "crn.Reaction('0.5 A -> B', rate=1)": "whole number",
    "crn.Reaction('A -> B', rate=lambda x, p: 1)": "pass it as propensity=",
    "crn.Reaction('A ->', propensity='2 A')": "'\\*' is missing",
    "crn.Reaction('A ->', rate=-1)": "at least 0",
    "crn.Reaction('A ->', k=1)": "Choose from equation, rate",
    "crn.Reaction('A ->', propensity='k*[A]')": "bare name",
    "crn.Reaction('A ->', propensity='k if A > 1 else 0')": "piecewise",
    "network({'A': 1}, {'A -> None': 1})": "side of the arrow blank",
    "network({'A': 1}, {'A ->': lambda p, x: p['k']}, {'k': 1})": "counts and then parameters",
    "network({'A': 1}, {'A ->': lambda x, p: x.A})": r"as in x\['A'\]",
    "GENE.replace(km=3)": "Choose from species, parameters",
    "GENE.replace({'km': 3})": "in parameters=",
    "crn.load('https://example.org/model.xml')": "download",
    "crn.simulate(GENE, time=30)": "Did you mean 'times'",
    "crn.hessian(GENE, 'P', times=30)": "Did you mean 'time'",
    "crn.hessian(GENE, 'P')": r"missing.*'time'. Call it as hessian\(network, observable, time",
    "crn.hessian(GENE, 'P', 1, ['km'])": "too many.*wrt=",
    "crn.hessian(GENE, 'P', 1, wrt='km,gm')": r"wrt=\['km', 'gm'\]",
    "crn.mean(GENE, 'var(P)', 1)": "what is to be averaged",
    "crn.Network(['A'], {}, [])": "must be a dict",
    "crn.Network({'A': 1}, {}, ['A ->'])": "list of crn.Reaction",
    "crn.Network({'A': -1})": "at least 0",
    "crn.Network({'A': 1}, {'A': 2})": "rename one",
    "crn.Network({'A': 1}, {'k': 1}, [crn.Reaction('A ->', rate='k*A')])": "as propensity= instead",
    "network({'A': 1}, {'-> A': 'sin(t)'})": "written 'time'",
    "network({'A': 1}, {'-> A': lambda x, p: math.exp(x['A'])})": "jax.numpy",
    "network({'A': 1}, {'-> A': lambda x: x['A']})": r"must take \(x, p\)",
    "crn.load('no/such.xml')": "no such file",
    "crn.load('A -> B; k*A\\nk = 1')": "save the model's text",
    "crn.simulate('model.xml', [1])": "crn.load",
    "crn.simulate(GENE, [10, 5])": "must increase",
    "crn.simulate(GENE, [])": "at least one",
    "crn.simulate(GENE, [1], samples=0.5)": "whole number",
    "crn.simulate(GENE, [1], parameters={'M': 5})": "is a species",
    "crn.simulate(GENE, [1], 5, parameters={'km': [1, 2]})": "one value for each sample",
    "crn.simulate(GENE, [1], output='paths.xls')": r"\.npz, \.csv or \.nc",
    "crn.mean(GENE, 'P', -1)": "cannot be negative",
    "crn.mean(GENE, 'P = 5', 1)": "'=='",
    "crn.mean(GENE, 'P', 1, sample=100)": "Did you mean 'samples'",
    "crn.mean(GENE, 'P', 1, samples=100, rtol=0.1)": "not both",
    "crn.mean(GENE, 'P', 1, seed=0.5)": "an integer",
    "crn.mean(GENE, 'P', 1, checkpoint='no/such/file')": "does not exist",
    "crn.gradient(GENE, 'P', 1, method='likelihood_ratio')": "Did you mean 'likelihood-ratio'",
    "crn.gradient(GENE, 'P', 1, wrt='M')": "is a species",
    "crn.gradient(GENE, 'P', 1, parameters={'km': 0}, scale='log')": "leave km out",
    "crn.gradient(network({'A': 1}, {'A ->': '2*A'}), 'A', 1)": "name rates in parameters=",
    "jax.grad(lambda k: crn.mean(GENE, 'P', 1, parameters={'km': k}))(1.0)": "crn.expectation",
    "crn.expectation(GENE, 'P', 1)(np.ones(4), 0)": "must be a dict",
    "crn.expectation(GENE, 'P', 1)({}, jax.random.split(jax.random.key(0)))": "one JAX key",
    "crn.fit(GENE, DATA, optimizer=optax.adam)": r"optax.adam\(0.1\)",
    "crn.fit(GENE, DATA, parameters={'km': 0})": "start above 0",
    "crn.fit(GENE, DATA, bounds={'km': (5, 9)})": "outside its bounds",
    "crn.fit(GENE, {'time': [1, 1, 2], 'P': [1, 2, 3]})": "one value at time 2",
    "crn.fit(GENE, targets={'P': 50})": "with time=",
}
NAMES = {
    "crn": crn,
    "GENE": GENE,
    "DATA": DATA,
    "network": network,
    "jax": jax,
    "np": np,
    "math": math,
    "optax": optax,
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_advice(mistake, monkeypatch):
    monkeypatch.delattr("jaxcrn._runtime.launcher.executable")
    with pytest.raises(crn.ModelError, match=MISTAKES[mistake]) as refusal:
        eval(mistake, NAMES)
    assert len(str(refusal.value)) < 200


def test_a_network_cannot_be_changed_in_place():
    with pytest.raises(TypeError, match="replace"):
        GENE.parameters["km"] = 3
    with pytest.raises(TypeError, match="replace"):
        GENE.parameters.update(km=3)
    with pytest.raises(AttributeError, match="replace"):
        GENE.parameters = {}
    assert (GENE.replace(parameters={"km": 3}).parameters["km"], GENE.parameters["km"]) == (3, 2)


def test_an_observable_that_is_not_a_number_is_an_error():
    with pytest.raises(crn.SimulationError, match="observable is NaN or infinite"):
        crn.mean(GENE, "P/M", 1, samples=100, seed=0)

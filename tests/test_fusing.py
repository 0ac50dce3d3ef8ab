"""The loop leans on a private part of XLA, and gets slower if that changes."""

import jaxlib.version
import pytest

import jaxcrn as crn
from jaxcrn._engine import fusing
from tests.helpers import network

pytestmark = pytest.mark.internals


@pytest.fixture(autouse=True)
def an_untested_release(monkeypatch):
    monkeypatch.setattr(fusing, "_TESTED", ())
    monkeypatch.delenv(fusing.SWITCH, raising=False)
    fusing.is_safe.cache_clear()
    yield
    fusing.is_safe.cache_clear()


def test_a_release_that_aborts_on_the_trial_runs_the_plain_loop(monkeypatch):
    monkeypatch.setattr(fusing, "_TRIAL", "import os; os.abort()")
    monkeypatch.delattr(fusing, "as_one_kernel")
    monkeypatch.setenv("JAXCRN_CACHE", "")
    model = network({"unfused": 7}, {"unfused ->": "unfused"})
    assert crn.simulate(model, [0, 99], 3, seed=0).counts.tolist() == [[[7], [0]]] * 3
    assert not fusing.is_safe()


@pytest.mark.slow
def test_this_release_passes_the_trial():
    assert fusing.is_safe(), f"jaxlib {jaxlib.version.__version__} no longer runs the fused loop"

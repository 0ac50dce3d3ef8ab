"""One seed gives one result on any cores, devices and hosts, and kernels lower for accelerators."""

import json
import os
import re
import socket
import subprocess
import sys
from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np
import pytest

import jaxcrn as crn
from benchmarks.cases import CASES
from jaxcrn._engine.program import Target
from jaxcrn._runtime import compiling, launcher
from jaxcrn._sampling.moments import Moments
from tests.helpers import BIRTH_DEATH, ROOT, UNBIASED, network, python, wait_for

pytestmark = pytest.mark.slow

WORKER = ROOT / "tests" / "worker.py"
SAMPLING = ",".join([*UNBIASED, "finite-difference"])

# Two processes need one namespace, so a shell inside it starts both.
_LOOPBACK_UP = (
    "import fcntl, os, socket, struct, sys;"
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41));"
    "os.execv(sys.argv[1], sys.argv[1:])"
)
_ISOLATED = ["unshare", "--map-root-user", "--net", sys.executable, "-c", _LOOPBACK_UP]


@cache
def alone():
    return results_of(python(WORKER, SAMPLING, JAXCRN_THREADS="1"))


def results_of(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_same(results):
    assert results.pop("counts") == alone()["counts"]
    for method, numbers in results.items():
        np.testing.assert_allclose(numbers[:6], alone()[method][:6], rtol=1e-9)
        np.testing.assert_allclose(numbers[6:], alone()[method][6:], rtol=1e-4)


def test_two_cores_give_the_result_of_one():
    assert_same(results_of(python(WORKER, "tree,guided", JAXCRN_THREADS="2")))


def test_four_devices_give_the_result_of_one():
    flags = "--xla_force_host_platform_device_count=4"
    assert_same(results_of(python(WORKER, SAMPLING, XLA_FLAGS=flags)))


@cache
def isolation():
    """A network with only loopback, where the system lets a user make one."""
    try:
        subprocess.run([*_ISOLATED, "/bin/sh", "-c", ":"], capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        return []
    return _ISOLATED


def two_hosts(folder, *more):
    """Each writes its output to a file named by its number. Process 1 leaves its id in `pid`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    one = f'"$0" "$1" tree {port} {{0}} {" ".join(more)} > {{0}}'
    script = f"{one.format(1)} & echo $! > pid; {one.format(0)}; status=$?; wait; exit $status"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [*isolation(), "/bin/sh", "-c", script, sys.executable, WORKER]
    return subprocess.Popen(command, cwd=folder, env={**environment, "PYTHONPATH": str(ROOT)})


def test_two_hosts_give_the_result_of_one(tmp_path):
    assert two_hosts(tmp_path).wait(300) == 0
    results = [json.loads((tmp_path / process).read_text()) for process in "01"]
    first, second = parts = [found.pop("parts") for found in results]
    for found in results:
        assert_same(found)

    counts = alone()["counts"]
    assert (first["first"], second["first"]) == (0, 1500)
    assert first["counts"] + second["counts"] == counts
    whole = crn.Paths.open(tmp_path / "paths.npz")
    assert whole.counts.tolist() == counts
    later = crn.simulate(BIRTH_DEATH, [4], start=whole, seed=1)
    assert first["later"] + second["later"] == later.counts.tolist()
    assert first["own"] != second["own"] == counts
    assert (tmp_path / "paths.part-1-of-2.csv").read_text().splitlines()[1].startswith("1500,")
    for found in parts:
        assert "different paths to" in found["clash"]
        assert "max_steps" in found["fault"]

    part = tmp_path / "paths.part-1-of-2.npz"
    replace(crn.Paths.open(part), seed=2).save(part)
    with pytest.raises(crn.ModelError, match="not all from one run"):
        crn.Paths.open(tmp_path / "paths.npz")
    part.unlink()
    with pytest.raises(crn.ModelError, match=r"there is no file .*part-1-of-2"):
        crn.Paths.open(tmp_path / "paths.npz")


def test_when_a_host_dies_the_other_ends_with_its_checkpoint_whole(tmp_path):
    with two_hosts(tmp_path, "saved") as shell:
        wait_for(tmp_path / "saved", shell)
        os.kill(int((tmp_path / "pid").read_text()), 9)
        assert shell.wait(120) == 2
    assert "process 1 of 2 has not answered" in (tmp_path / "0").read_text()
    with np.load(tmp_path / "saved") as saved:
        header = json.loads(str(saved["header"]))
    run = partial(
        CASES["birth_death_square"].hessian, method="tree", samples=header["samples"] + 999
    )
    np.testing.assert_allclose(
        run(checkpoint=tmp_path / "saved").value, run(seed=header["seed"]).value, rtol=1e-10
    )


TIMED = network(
    {"X": 3},
    {"-> X": "b*(2 + sin(time))/(1 + X^n)", "X ->": lambda x, p: p["d"] * x["X"]},
    {"b": 4.0, "n": 0.5, "d": 0.5},
    events=[crn.Event("time > 1", {"X": 5})],
)
LARGE = network(
    {f"X{i}": 1 for i in range(200)}, {f"X{i} ->": f"k*X{i}" for i in range(200)}, {"k": 1.0}
)

USES = {
    "simulate": lambda **options: crn.simulate(TIMED, [2], 4, firings=True, **options),
    "large": lambda **options: (
        crn.simulate(LARGE, [2], **options),
        crn.gradient(LARGE, "X0", 1, method="tree", samples=4, **options),
    ),
    **{
        method: partial(crn.hessian, TIMED, "X", 2, method=method, samples=4)
        for method in SAMPLING.split(",")
    },
    "fit": lambda **_: crn.fit(
        TIMED, targets={"X": 4}, time=2, wrt="b", method="tree", max_iterations=0
    ),
}


FORBIDDEN = r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)|xla_cpu_small_call"


def exported_for_accelerators(kernel, static, shared, own):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("device",))
    sharded = jax.jit(compiling.on_every_device(partial(kernel, static), mesh))
    by_device = jax.tree.map(lambda x: np.asarray(x)[None], own)
    with compiling.our_settings():
        return jax.export.export(sharded, platforms=["cuda", "tpu"])(shared, by_device)


def stand_in_for(exported):
    """Answers with ones, and no fault, in place of a run."""
    ones = [np.ones(x.shape[1:], x.dtype) for x in exported.out_avals]
    result, report = exported.out_tree.unflatten(ones)

    def run(shared, own):
        answer = result._replace(samples=own.length) if isinstance(result, Moments) else result
        return answer, jax.tree.map(np.zeros_like, report)

    return run


@pytest.mark.filterwarnings("ignore::jaxcrn.AccuracyWarning")
@pytest.mark.parametrize(
    ("use", "precision"), [*((use, "double") for use in USES), ("tree", "single")]
)
def test_every_kernel_lowers_for_gpus_and_tpus_with_no_host_callback(monkeypatch, use, precision):
    modules = {}

    def export(kernel, static, shared, own, devices):
        if (kernel, static) not in modules:
            modules[kernel, static] = exported_for_accelerators(kernel, static, shared, own)
        return stand_in_for(modules[kernel, static])

    monkeypatch.setattr(launcher, "executable", export)
    monkeypatch.setattr(Target, "here", lambda real=np.float64: Target("gpu", real, 1))
    USES[use](precision=precision)
    assert modules
    for exported in modules.values():
        text = exported.mlir_module()
        assert not re.search(FORBIDDEN, text)
        assert "stablehlo.while" in text

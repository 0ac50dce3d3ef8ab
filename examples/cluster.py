"""One Hessian on every device of a Slurm job. Start it with `sbatch cluster.sbatch`."""

import os

import jax

import jaxcrn as crn

if "SLURM_STEP_NUM_TASKS" in os.environ:
    jax.distributed.initialize()  # it finds the other tasks through Slurm

# Every process makes the same call and gets the same result.
toggle = crn.load("toggle")
hessian = crn.hessian(toggle, "U", time=10, samples=100_000, seed=0, checkpoint="toggle.checkpoint")
if jax.process_index() == 0:
    print(hessian)

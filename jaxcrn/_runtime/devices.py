"""Names the device that kernels run on, and points out a GPU that JAX cannot use."""

import logging
import os
from functools import cache
from pathlib import Path

import jax

CPU = "CPU"

# What NVIDIA's driver shows on Linux, and under Windows's subsystem for it.
_SIGNS_OF_A_CARD = ("/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1")


def device_name() -> str:
    """Such as "CPU", "NVIDIA L4" or "4 × NVIDIA L4". It counts the devices of this process."""
    devices = jax.local_devices()
    kind = CPU if devices[0].platform == "cpu" else devices[0].device_kind
    return kind if len(devices) == 1 else f"{len(devices)} × {kind}"


@cache
def hint_at_unused_gpu() -> None:
    """Logs one line, once, if the machine has an NVIDIA card and JAX was not told to ignore it."""
    has_card = any(Path(sign).exists() for sign in _SIGNS_OF_A_CARD)
    if has_card and not _chose_the_cpu() and jax.default_backend() == "cpu":
        logging.getLogger("jaxcrn").warning(
            "jaxcrn: JAX cannot see this machine's NVIDIA GPU, so the CPU is used. "
            'To use the GPU: pip install "jax[cuda12]"'
        )


def _chose_the_cpu() -> bool:
    hides_cards = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return hides_cards or getattr(jax.config, "jax_platforms", None) == "cpu"

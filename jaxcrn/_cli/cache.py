"""Keeps compiled kernels between commands on accelerators too."""

import jax

from jaxcrn._runtime.cache import cache_folder, serves_this_process


def enable() -> None:
    """Points JAX's own cache at the package's folder, which a library must not do to its host."""
    if not serves_this_process() and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))

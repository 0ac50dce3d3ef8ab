"""Keeps compiled kernels between commands."""

import os
import stat
from pathlib import Path

import jax

from jaxcrn._runtime.compiling import keep_kernels_in


def enable() -> None:
    """In JAXCRN_CACHE, or else in the user's cache folder. An empty JAXCRN_CACHE turns it off."""
    chosen = os.environ.get("JAXCRN_CACHE")
    if chosen == "" or os.environ.get("JAX_COMPILATION_CACHE_DIR"):  # JAX then uses its own
        return
    try:
        caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(chosen or Path(caches, "jaxcrn"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # with nowhere to keep them, kernels are compiled each time
        return
    if not _is_private(folder):
        return
    if jax.default_backend() == "cpu" and jax.local_device_count() == 1:
        keep_kernels_in(folder)
    else:
        jax.config.update("jax_compilation_cache_dir", str(folder))


def _is_private(folder: Path) -> bool:
    """False if a stranger could put code there."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & stat.S_IWOTH

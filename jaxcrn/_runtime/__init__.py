"""The host's side of the engine: compiles kernels, and runs them on cores, devices and hosts."""

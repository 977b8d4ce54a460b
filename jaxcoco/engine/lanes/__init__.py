"""The engine that compiles a round to vector code for the CPU, through LLVM."""

import jax

from jaxcoco.round import Job


def takes(jobs: list[Job]) -> bool:
    """Whether it can compile these, on a release of JAX that it is known to be right on."""
    if not (0, 10) <= jax.__version_info__ < (0, 13):
        return False
    try:
        from jaxcoco.engine.lanes import native
    except (ImportError, OSError):  # as where llvmlite's library does not load
        return False
    return all(map(native.can_compile, jobs))

"""The engine that compiles a round to vector code for the CPU, through LLVM."""

import os

import jax

from jaxcoco.round import Job


def takes(jobs: list[Job], seeds: int) -> bool:
    """Whether it can compile these, on a release of JAX and a system that it was made for."""
    if not (0, 10) <= jax.__version_info__ < (0, 13) or os.name != "posix":
        return False
    try:
        from jaxcoco.engine.lanes import native
    except (ImportError, OSError):  # as where llvmlite's library does not load
        return False
    return all(native.can_compile(job, seeds) for job in jobs)

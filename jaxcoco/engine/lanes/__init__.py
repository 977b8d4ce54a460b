"""The engine that compiles a round to vector code for the CPU, through LLVM."""

import os
import platform

import jax

from jaxcoco.round import Job


class WrongKernel(RuntimeError):
    """A kernel played a round otherwise than JAX does."""


def is_default_here() -> bool:
    """The engine has been run only on x86-64, so elsewhere it must be asked for."""
    return platform.machine().lower() in ("x86_64", "amd64")


def obstacle(jobs: list[Job], seeds: int) -> str | None:
    """Why it cannot play these jobs, if it cannot."""
    if not (0, 10) <= jax.__version_info__ < (0, 13):
        return f"needs JAX 0.10 to 0.12, and this is JAX {jax.__version__}"
    if os.name != "posix":
        return "needs Linux or macOS"
    try:
        from jaxcoco.engine.lanes import native

        unknown = next(filter(None, (native.unknown_operation(job, seeds) for job in jobs)), None)
    except (ImportError, OSError) as error:  # as where llvmlite's library does not load
        return f"could not be imported ({' '.join(str(error).split())})"
    return unknown and f"cannot compile {unknown}"

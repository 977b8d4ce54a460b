"""Builds and calls peer.c."""

import ctypes
import functools
import platform
import subprocess
import tempfile
from pathlib import Path

import numpy as np

OPTIMISE = [
    "-O3",
    "-ffast-math",
    "-march=native",
    *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64"),
    "-fopenmp",
    "-fPIC",
]
GCC_ONLY = [
    "-fno-tree-pre"
]  # with that pass on, GCC leaves the step scalar when there are several δ


def prepare(workload, dtype, same_draws=False):
    arrays = workload.flat(dtype)

    @functools.cache
    def library():
        sizes = {
            "REAL": "float" if dtype == "float32" else "double",
            "KIND": workload.kind,
            "DIM": len(arrays[1]),
        }
        sizes |= {
            "CELLS": len(workload.deltas),
            "LANES": min(workload.seeds, 64 if len(arrays[1]) < 100 else 16),
        }
        is_gcc = b"Free Software" in subprocess.check_output(["cc", "--version"])
        with tempfile.TemporaryDirectory() as folder:
            source, defines = (
                Path(__file__).with_name("peer.c"),
                [f"-D{name}={value}" for name, value in sizes.items()],
            )
            subprocess.run(
                [
                    "cc",
                    *OPTIMISE,
                    *GCC_ONLY * is_gcc,
                    *defines,
                    "-c",
                    source,
                    "-o",
                    f"{folder}/peer.o",
                ],
                check=True,
            )
            # Linked without fast-math, which would change how the whole process rounds.
            subprocess.run(
                ["cc", "-shared", "-fopenmp", f"{folder}/peer.o", "-lm", "-o", f"{folder}/peer.so"],
                check=True,
            )
            return ctypes.CDLL(f"{folder}/peer.so")

    def call():
        totals = np.empty((len(workload.deltas), workload.seeds, 2))
        pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (*arrays, totals)]
        library().run(workload.seeds, workload.rounds, len(arrays[2]), len(arrays[3]), *pointers)
        return totals

    return call

import os

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

# The tests spend their time compiling. These flags do not reach the `lanes` engine.
FLAGS = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
THREADS = {name: os.environ.get(name) for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")}


@pytest.fixture(scope="session", autouse=True)
def shared_compiled_code(tmp_path_factory):
    """The processes of one test run compile each kernel once between them, as do CI's stages."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", folder)
    for name, value in {
        "compilation_cache_dir": str(folder),
        "persistent_cache_min_compile_time_secs": 0.1,
    }.items():
        os.environ[f"JAX_{name.upper()}"] = str(value)
        jax.config.update(f"jax_{name}", value)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(autouse=True)
def same_threads_in_new_processes(monkeypatch):
    """Dask sets these for good, and SciPy rounds otherwise on another number of threads."""
    for name, value in THREADS.items():
        monkeypatch.setenv(name, value) if value else monkeypatch.delenv(name, raising=False)

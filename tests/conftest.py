import gc
import os
from pathlib import Path

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
# On busy cores SciPy's L-BFGS spends most of its time waiting for its own threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects that live on, which the collector would visit again and again.
gc.set_threshold(50_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Nearly all of the tests' time is compilation, so a second run is much quicker.
cache = Path(__file__).parents[1] / ".jax_cache"
jax.config.update(
    "jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(cache))
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run every test, and not only the core")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "core(*cases): run by plain `pytest`; with `cases`, only the ones with those ids"
    )
    config.addinivalue_line("markers", "gpu: needs an NVIDIA card, and `-m gpu`")
    if config.option.markexpr == "gpu":
        # The first of several workers would take most of the card's memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    else:
        jax.config.update("jax_platforms", "cpu")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("needs an NVIDIA card, and `-m gpu`")


def _is_core(item):
    mark = item.get_closest_marker("core")
    return mark is not None and (not mark.args or item.callspec.id in mark.args)


def pytest_collection_modifyitems(config, items):
    """Whoever names a path or gives `-k` or `-m` has made the choice, and gets all of it."""
    is_chosen = config.option.all or config.option.keyword or config.option.markexpr
    if not is_chosen and config.args_source != pytest.Config.ArgsSource.ARGS:
        config.hook.pytest_deselected(items=[item for item in items if not _is_core(item)])
        items[:] = filter(_is_core, items)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory mappings."""
    yield
    with open("/proc/self/maps") if os.path.exists("/proc/self/maps") else open(os.devnull) as maps:
        crowded = sum(1 for _ in maps) > 30_000
    if crowded:
        jax.clear_caches()


@pytest.fixture
def unoptimized():
    """For programs that take far longer to optimise than to run."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def defaults():
    """JAX as users get it, without float64. An eager verb still computes in it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def float32(defaults, monkeypatch):
    """The same with float32 arithmetic, as on an accelerator or under `jit`."""
    for module in ("eager", "tracker.tracker"):
        monkeypatch.setattr(f"jaxkf.inference.{module}.is_float64_free", lambda *_: False)


@pytest.fixture
def on_lanes(monkeypatch):
    """Even a small batch runs as a large one does: on SIMD lanes, and on several threads."""
    limits = {"_BRIEF": 0, "_WORTH_THREADS": 1, "_WORTH_SCALARS": 0, "_WORTH_SHARING": 1}
    for limit, value in limits.items():
        monkeypatch.setattr(f"jaxkf.compiler.cpu.call.{limit}", value)

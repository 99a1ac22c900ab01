import itertools
import os
import pathlib

os.environ.setdefault("MPLBACKEND", "agg")
# The tests run in parallel processes, whose BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import pytest

# The tests spend most of their time compiling. The docs' code and the benchmarks run fully optimised.
jax.config.update("jax_disable_most_optimizations", True)
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")
_finished = itertools.count(1)


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Every program takes several memory maps, and Linux aborts a process that has 65,530."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if next(_finished) % 10 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Runs a test in both precisions, and gives the name of the current one."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def jax_events():
    """The names of the tracings, lowerings and compilations that happen during a test."""
    events = []

    def listen(event, seconds, **labels):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    getattr(jax.monitoring, "unregister_event_duration_listener", id)(listen)  # JAX 0.8 has none


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield

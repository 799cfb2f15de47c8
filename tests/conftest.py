import gc
import os
from importlib.metadata import version

# Two test processes share two cores. This must come before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of what the tests compile runs once, so it is not worth optimising. `make slow` optimises all of it.
if os.environ.setdefault("JAXPRICER_OPTIMISE", "never") == "never":
    old_emitters = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
    quick = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=2"
    os.environ.setdefault("XLA_FLAGS", quick + old_emitters)
# Only profilers read the Python stack that JAX would attach to each compiled operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest

from jaxpricer.catalogue import CONTRACTS
from jaxpricer.compiling.program import Program, _maps_in_use
from jaxpricer.models import MODELS

MOST_MAPS = 25_000

# As in the command: tracing makes millions of lasting objects.
gc.set_threshold(500_000)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this run, shared by the test processes and the commands that they start."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    folder.mkdir(mode=0o700, exist_ok=True)
    # A run makes more kernels than the default size holds.
    os.environ.update(JAXPRICER_CACHE=str(folder), JAXPRICER_CACHE_MB="2048")


@pytest.fixture(autouse=True)
def nothing_stays_registered():
    models, contracts = dict(MODELS), list(CONTRACTS)
    yield
    MODELS.clear()
    MODELS.update(models)
    CONTRACTS[:] = contracts


@pytest.fixture(scope="module", autouse=True)
def room_for_more_kernels():
    """Compiled code takes memory maps, of which Linux allows about 65,000. Kernels come back from the cache."""
    if _maps_in_use() > MOST_MAPS:
        for program in (one for one in gc.get_objects() if type(one) is Program):
            program.kernels.clear()
        jax.clear_caches()
        gc.collect()

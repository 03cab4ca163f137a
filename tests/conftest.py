import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
# Compilation is nearly all of the suite's time. The variable reaches child processes too.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each kernel takes memory maps, and a process may hold only so many."""
    yield
    jax.clear_caches()

import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def compile_quickly():
    """These programs are large and run once, so optimising them would be most of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()

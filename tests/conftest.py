import os

import pytest

os.environ.setdefault("PMJP_NO_CACHE", "1")


@pytest.fixture
def x64():
    """For the pure functions. High-level calls are tested without it, as users call them."""
    import jax

    with jax.enable_x64(True):
        yield

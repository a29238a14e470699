import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """On small arrays, BLAS's idle threads take ten times the CPU time of the work."""
    with threadpool_limits(1):
        yield

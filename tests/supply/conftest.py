from tests.plan.conftest import one_thread  # noqa: F401

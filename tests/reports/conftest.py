import pytest

from tests.advise.worlds import eventful_reports


@pytest.fixture(scope="session")
def eventful():
    return eventful_reports()

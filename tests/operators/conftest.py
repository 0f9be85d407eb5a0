import pytest

from paroed.parallel import Team

pytest.register_assert_rewrite("operators.suite")


@pytest.fixture
def team():
    return Team()

"""Results that several tests draw."""

import pytest

import paroed


@pytest.fixture(scope="package")
def lidar():
    return paroed.solve(paroed.load_problem("lidar", ["model.velocity=[0.3,0.4]"]))

"""Priors by their action and mass matrices, on several ranks."""

import pytest
from formulation import test_mass_and_actions as serial

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]

never_dense = serial.never_dense
globals().update(
    (name, test)
    for name, test in vars(serial).items()
    if name.startswith("test_") and "comm" in test.__code__.co_varnames
)

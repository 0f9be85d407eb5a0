"""Priors by their action, mass matrices and users' kernels, on several ranks."""

import pytest
from formulation import test_mass_and_actions
from models import test_true_kernel

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]

never_dense = test_mass_and_actions.never_dense
too_large = test_true_kernel.too_large
globals().update(
    (name, test)
    for module in (test_mass_and_actions, test_true_kernel)
    for name, test in vars(module).items()
    if name.startswith("test_") and "comm" in test.__code__.co_varnames
)

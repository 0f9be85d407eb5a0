"""The model of the built-in problem `function`."""

import numpy as np


def concentration(hours: np.ndarray, absorption: float, clearance: float) -> np.ndarray:
    """Return the share of a dose in the blood at `hours`, (sites, 1). Rates are per hour."""
    time = hours[:, 0]
    decay = np.exp(-clearance * time) - np.exp(-absorption * time)
    return np.asarray(absorption / (absorption - clearance) * decay)

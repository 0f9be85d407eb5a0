"""The continuous relaxation: weights between 0 and 1, solved to a certified optimality gap."""

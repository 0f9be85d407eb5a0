"""Good layouts of few sensors, from covariances: greedy, exchange and annealing."""

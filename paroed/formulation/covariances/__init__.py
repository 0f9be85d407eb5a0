"""A problem as covariances of the readings, for the selection of few sensors at any rank."""

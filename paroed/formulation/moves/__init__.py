"""The gains of adding and swapping sensors, on rows and on covariances."""

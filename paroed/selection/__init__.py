"""Chooses a layout of whole sensors, and bounds how far it is from the best. See `driver.py`."""

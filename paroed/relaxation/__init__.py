"""Fractional weights from 0 to 1, solved to a certified gap."""

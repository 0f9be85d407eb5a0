"""The experiments of the method's paper, and the peer that it compares with."""

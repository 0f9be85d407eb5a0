"""Reproduces the LIDAR experiments of Yu and Anitescu (arXiv:1912.06622), called "the paper"."""

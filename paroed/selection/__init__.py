"""Whole sensors: the layout, its bound and its proof."""

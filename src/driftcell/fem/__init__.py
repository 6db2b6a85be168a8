"""Continuous P1 elements, assembled a block of cells at a time."""

"""Simplices, graphs and numberings, in plain NumPy."""

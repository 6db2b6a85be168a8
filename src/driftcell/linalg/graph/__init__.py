"""Solving on the graph of an image, with all directions in each pass over it."""

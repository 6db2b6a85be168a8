"""Mesh files, read and checked whole."""

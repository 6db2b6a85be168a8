"""Errors, diagnostics, limits and other names that every layer uses."""

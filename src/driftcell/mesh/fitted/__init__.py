"""The uniform grid, fitted to the interfaces of the formulas."""

"""The estimator for errors that fall as a power of the spacing: it compares meshes, and extrapolates."""

"""The Fourier basis, with its operator and its preconditioners."""

"""The estimator for a spectral basis: it judges the error by the tail of the spectrum."""

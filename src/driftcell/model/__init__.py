"""The unit cell and its coefficients: what they are, whether they are sound, and where they jump."""

"""The ways to discretise the generator. No other folder asks which of them it has."""

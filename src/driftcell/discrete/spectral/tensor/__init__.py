"""The spectral basis for a model with variables: the tensor product of the functions along each axis."""

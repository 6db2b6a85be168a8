"""The driftcell command. It holds no numerics."""

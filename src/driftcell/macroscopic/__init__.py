"""The homogenized and the oscillating problem on a box."""

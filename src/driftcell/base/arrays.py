"""Names for the array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Values = NDArray[np.floating[Any]]  # in single or double precision
Precision = type[np.float32] | type[np.float64]
Indices = NDArray[np.integer[Any]]

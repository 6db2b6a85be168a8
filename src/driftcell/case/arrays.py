"""Arrays among the keys of a case: how they are kept, and what stands for them in a stored file."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError


def frozen_array(value: Any, key: str) -> Reals:
    """A copy that cannot change, and so can be shared. What is masked becomes NaN."""
    if type(value) is np.ndarray and value.dtype == float and value.flags.owndata and not value.flags.writeable:
        array = value
    else:
        try:
            given = np.asanyarray(value)
            if given.dtype.kind not in "biufU":  # a case file holds its numbers as text
                raise TypeError
            array = np.array(np.ma.filled(given.astype(float, copy=False), np.nan), order="C")
        except (TypeError, ValueError):
            raise CaseError(key, "expected the path of a file, or an array of real numbers with equal rows.") from None
    if not array.size:
        raise CaseError(key, f"the array is empty: its shape is {array.shape}.")
    array.flags.writeable = False
    return array


def array_text(array: Reals) -> str:
    contents = hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()[:16]
    return f"array of shape {array.shape}, {contents}"

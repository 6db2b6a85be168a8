"""Arrays and functions among the keys of a case: how they are kept, and what stands for them in a stored file."""

from __future__ import annotations

import hashlib
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.base.text import quoted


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


def frozen_image(value: Any) -> NDArray[Any]:
    """A frozen copy of labels, in the smallest type that holds them: a scan may fill much of the memory."""
    if np.ma.is_masked(value):
        raise CaseError("mesh.image", "some voxels are masked. Give them a label, as with labels.filled(0).")
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        cause = f"expected the path of a file, or in Python an array of whole numbers, but found {quoted(value)}."
        raise CaseError("mesh.image", cause) from None
    if not given.size:
        raise CaseError("mesh.image", f"the array is empty: its shape is {given.shape}.")
    dtype, low, high = np.dtype(float), given.min(), given.max()  # the reader names what is no label
    if given.dtype.kind != "f" or (-(2**53) <= low <= high <= 2**53 and (given == np.rint(given)).all()):
        dtype = np.min_scalar_type(min(int(low), -int(high) - 1) if low < 0 else int(high))
    if given.dtype == dtype and given.flags.owndata and not given.flags.writeable:
        return given
    array = np.array(given, dtype, order="C")
    array.flags.writeable = False
    return array


def array_text(array: NDArray[Any]) -> str:
    stored = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    contents = hashlib.sha256(b"" if array.dtype == float else stored.dtype.str.encode())  # −1 and 255 are one byte
    contents.update(stored.data)
    return f"array of shape {array.shape}, {contents.hexdigest()[:16]}"


def function_name(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def function_text(function: Any) -> str:
    return f"Python function {function_name(function)}"


def stands_in(value: Any) -> bool:
    """Whether `value` is what a stored case has in place of an array or a function."""
    return isinstance(value, str) and bool(re.fullmatch(r"array of shape \(.*\), \w{16}|Python function .+", value))

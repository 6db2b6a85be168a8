import h5py
import numpy as np
import pytest


@pytest.fixture
def stored():
    """A function that reads a field of macro.h5, with an array axis per coordinate."""

    def read(folder, name):
        with h5py.File(folder / "macro.h5") as file:
            return np.reshape(file[f"fields/{name}"], file.attrs["resolution"] + 1, order="F")

    return read

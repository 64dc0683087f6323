"""Undoing HDF5's shuffle, which stores the first byte of every number, then the second, and so on."""

import numpy as np

from lvraster.loops.library import address, compiled


def unshuffled(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The numbers in a flat array of shuffled bytes."""
    planes = stored.reshape(dtype.itemsize, -1)
    numbers = np.empty(planes.shape[1], dtype)
    if dtype.itemsize in (2, 4) and (library := compiled()):
        library.unshuffle(address(planes), *planes.shape, address(numbers))
    else:
        np.stack(list(planes), axis=1, out=numbers.view(np.uint8).reshape(-1, dtype.itemsize))
    return numbers

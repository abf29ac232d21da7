"""NumPy arrays over mapped memory. NumPy is imported only when one is asked for."""

import math
import operator
from typing import Any


def as_array(view: memoryview, dtype: Any, shape: Any, offset: int) -> Any:
    try:
        return _array(view, dtype, shape, offset)
    except BaseException:
        view.release()  # or the traceback would keep the memory pinned
        raise


def _array(view: memoryview, dtype: Any, shape: Any, offset: int) -> Any:
    try:
        import numpy as np
    except ImportError as error:
        raise ImportError("as_array needs NumPy: pip install numpy, or use map()") from error

    dtype = np.dtype("uint8" if dtype is None else dtype)
    if dtype.hasobject or dtype.itemsize == 0:
        raise TypeError(f"device memory cannot hold items of dtype {dtype}")
    if offset > len(view):
        raise ValueError(f"offset {offset} is beyond the {len(view)} bytes that there are")
    room = (len(view) - offset) // dtype.itemsize
    sides = [operator.index(side) for side in np.atleast_1d(-1 if shape is None else shape)]
    known = math.prod(side for side in sides if side != -1)
    if min(sides, default=0) < -1 or sides.count(-1) > (known > 0):
        raise ValueError(f"{shape} is not a shape")
    sides = [room // known if side == -1 else side for side in sides]
    if (count := math.prod(sides)) > room:
        raise ValueError(f"shape {shape} needs {count} items of {dtype}, but only {room} fit")
    # Unlike the ndarray constructor, frombuffer holds the export for as long as the array lives.
    return np.frombuffer(view, dtype, count, offset).reshape((*sides, *dtype.shape))

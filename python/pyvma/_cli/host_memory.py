"""Stops a long job with an error before the host's memory runs out.

Python raises MemoryError when it is refused memory, but Rust aborts the process. So a job that
grows the native module's tables first proves that the host still has room for their next step.
"""

import mmap

_SLACK = 8 << 20  # for what a job takes between two checks, and for reporting the error


def has_room(size: int) -> bool:
    """Whether the host would grant `size` more bytes. None is touched, so asking is quick."""
    try:
        mmap.mmap(-1, _SLACK + size, access=mmap.ACCESS_COPY).close()
    except (OSError, OverflowError):
        return False
    return True

"""The context manager of `Allocator.mappings_suspended`."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyvma._native import Allocator


@contextmanager
def suspended(allocator: Allocator) -> Iterator[None]:
    allocator.suspend_mappings()
    try:
        yield
    finally:
        allocator.resume_mappings()

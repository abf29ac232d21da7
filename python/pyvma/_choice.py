"""The base of the enumerations that are not flags."""

import warnings
from enum import IntEnum

from pyvma._errors import VmaWarning


class Choice(IntEnum):
    """One value of several. Joining it with `|` gives an int, and a `VmaWarning`."""

    def __or__(self, other: int) -> int:
        joined = int.__or__(self, other)
        if joined is not NotImplemented:
            kind = type(self).__name__
            warnings.warn(
                f"{kind}.{self.name} is no flag, so | makes an unrelated number, {joined}; give "
                f"one member of {kind} alone, and flags under their own keyword",
                VmaWarning,
                stacklevel=2,
            )
        return joined

    __ror__ = __or__

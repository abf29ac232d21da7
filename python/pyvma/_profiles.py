"""Device profiles as JSON text, for the simulated driver to check and read."""

import json
import operator
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from pyvma._text import TextError, read_text

_MAX_BYTES = 1 << 20


def _plain(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else operator.index(value)


def profile_json(profile: Any, presets: Sequence[str]) -> str:
    """The text of a mapping or of a file. A string that gets here is not a preset."""
    if isinstance(profile, Mapping):
        try:
            return json.dumps(profile, default=_plain, allow_nan=False)
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(f"invalid device profile: {error}") from None
    if not isinstance(profile, str | os.PathLike):
        raise TypeError(f"a profile is a preset, a mapping or a path, not {type(profile).__name__}")
    if isinstance(profile, str) and not os.path.exists(profile):
        raise ValueError(f"{profile!r} is neither a file nor a preset: {', '.join(presets)}")
    try:
        decoded = read_text(profile, limit=_MAX_BYTES)
    except TextError as error:
        raise ValueError(f"invalid device profile: {error}") from None
    if decoded.note:
        message = (
            f"{os.fspath(profile)!r} is not UTF-8, so it was read as Windows-1252; "
            "if the device's name looks wrong, save the file as UTF-8"
        )
        warnings.warn(message, UnicodeWarning, stacklevel=2)
    return decoded.text

"""Turns whatever describes a GPU's memory into profile JSON, for the simulated driver to check.

`profile_json` is the one way in. It takes a profile, a report of the Vulkan Hardware Database,
`vulkaninfo`'s text or JSON, or a dump. A file can describe several GPUs; `FILE#NAME` picks one.
"""

import json
import operator
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from pyvma._decoding import check_size, read_text
from pyvma._profiles.dumps import gpu_of_dump
from pyvma._profiles.gpu import Gpu
from pyvma._profiles.json_report import gpu_of_report, is_report
from pyvma._profiles.vulkaninfo import gpus_of_text
from pyvma._text import printable, shorten
from pyvma.dump._json import MAX_BYTES, parse_object
from pyvma.dump._read import is_dump

_MAX_PROFILE_BYTES, _MAX_REPORT_BYTES = 1 << 20, 32 << 20
_JSON_START = re.compile(r"\s*\{")
# As `Device.open` ranks them.
_PREFERENCE = ("discrete", "integrated", "virtual", "other", "cpu")


def profile_json(profile: Any, presets: Sequence[str]) -> str:
    """The profile of a mapping or of a file. A string that gets here is not a preset."""
    if isinstance(profile, Mapping):
        try:
            text = json.dumps(profile, default=_plain, allow_nan=not _is_profile(profile))
            return text if _is_profile(profile) else _choose(describe(text), None)
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(f"invalid device profile: {printable(str(error))}") from None
    if not isinstance(profile, str | os.PathLike):
        raise TypeError(f"a profile is a preset, a mapping or a path, not {type(profile).__name__}")
    path, wanted = split_choice(os.fsdecode(profile))
    if isinstance(profile, str) and not os.path.exists(path):
        raise ValueError(f"{profile!r} is neither a file nor a preset: {', '.join(presets)}")
    return _choose(profiles_in(path), wanted)


def split_choice(name: str) -> tuple[str, str | None]:
    """A file, and the GPU that `FILE#NAME` asks for. A file's own name may hold a `#`."""
    path, _, wanted = name.rpartition("#")
    return (path, wanted) if os.path.isfile(path) and not os.path.exists(name) else (name, None)


def profiles_in(path: str) -> list[Gpu] | str:
    """What `describe` finds in a file."""
    try:
        decoded = read_text(path, limit=MAX_BYTES)
        if decoded.note:
            message = (
                f"{path!r} is not UTF-8, so it was read as Windows-1252; "
                "if the device's name looks wrong, save the file as UTF-8"
            )
            warnings.warn(message, UnicodeWarning, stacklevel=3)
        return describe(decoded.text)
    except ValueError as error:
        raise ValueError(f"invalid device profile: {printable(str(error))}") from None


def describe(text: str) -> list[Gpu] | str:
    """The GPUs of a report or a dump. A profile comes back as it is, for the simulator to judge."""
    if not _JSON_START.match(text):
        check_size(len(text), _MAX_REPORT_BYTES)
        return gpus_of_text(text)
    root = parse_object(text, "document")
    if not _is_profile(root.fields):
        if is_dump(root):
            return [gpu_of_dump(root)]
        if is_report(root.fields):
            check_size(len(text), _MAX_REPORT_BYTES)
            return [gpu_of_report(root.fields)]
    check_size(len(text), _MAX_PROFILE_BYTES)
    return text


def _is_profile(document: Mapping[str, Any]) -> bool:
    return "heaps" in document or "types" in document


def _plain(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else operator.index(value)


def _choose(found: list[Gpu] | str, wanted: str | None) -> str:
    if isinstance(found, str):
        if wanted is not None:
            raise ValueError(f"a profile describes one GPU; leave out {'#' + wanted!r}")
        return found
    if wanted is None:
        return json.dumps(min(found, key=_rank).profile())
    by_number = (gpu for number, gpu in enumerate(found) if wanted == str(number))
    by_name = (gpu for gpu in found if wanted.casefold() in gpu.name.casefold())
    # One digit is always a position: it is part of too many names.
    if gpu := next(by_number, None) or (not re.fullmatch("[0-9]", wanted) and next(by_name, None)):
        return json.dumps(gpu.profile())
    listed = ", ".join(f"#{number} {shorten(gpu.name, 60)}" for number, gpu in enumerate(found))
    raise ValueError(f"no GPU in the file matches {wanted!r}; it has {listed}")


def _rank(gpu: Gpu) -> int:
    return _PREFERENCE.index(gpu.device_type)

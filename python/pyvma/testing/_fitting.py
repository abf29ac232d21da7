"""Makes drawn keywords valid, by dropping what contradicts the device, a pool or the rest."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from pyvma import AllocationFlags as Flags
from pyvma import MemoryUsage, NoMemoryTypeError, OutOfDeviceMemoryError, ResourceKind
from pyvma.testing._chains import chain
from pyvma.testing._gpu import is_automatic
from pyvma.testing._model import Home, Model
from pyvma.testing._strategies import HOST_ACCESS, Keywords

_IN_BLOCKS = Flags.NEVER_ALLOCATE | Flags.CAN_BECOME_LOST | Flags.UPPER_ADDRESS


def for_device(model: Model, drawn: Keywords) -> Keywords:
    """A pool's or a request's keywords, without the external memory that the device lacks."""
    fitted, device = dict(drawn), model.device
    if os.name != "posix" or "VK_KHR_external_memory_fd" not in device.extensions:
        fitted.pop("export", None)
        fitted.pop("import_fd", None)
    if isinstance(fitted.get("next"), tuple):
        fitted["next"] = chain(device, fitted["next"])
    return fitted


def needs_own_memory(home: Home | None, request: Keywords) -> bool:
    return bool(
        request.get("flags", 0) & Flags.DEDICATED_MEMORY
        or any(request.get(key) for key in ("export", "import_fd", "next"))
        or (not home and request.get("memory_usage") == MemoryUsage.GPU_LAZILY_ALLOCATED)
    )


def may_map(home: Home | None, request: Keywords) -> bool:
    return bool(home or request.get("flags", 0) & HOST_ACCESS or not is_automatic(request))


def for_pool(model: Model, home: Home | None, drawn: Keywords, extra_flags: int) -> Keywords:
    """A request that is valid in this pool, or in the default pools."""
    request, settings = for_device(model, drawn), home.settings if home else {}
    flags = request.get("flags", 0) | extra_flags
    if (settings.get("algorithm"), settings.get("max_blocks")) != ("linear", 1):
        flags &= ~Flags.UPPER_ADDRESS
    if flags & Flags.CAN_BECOME_LOST:
        flags &= ~(Flags.DEDICATED_MEMORY | Flags.MAPPED)
    if not may_map(home, request):
        flags &= ~Flags.MAPPED
    if settings.get("next"):
        request.pop("next", None)
    if settings.get("ignore_granularity"):
        request.update(kind=ResourceKind.BUFFER, trait="linear")
    if needs_own_memory(home, {**request, "flags": flags}):
        flags &= ~_IN_BLOCKS
    return {**request, "flags": flags}


@contextmanager
def importing(model: Model, request: Keywords, *, is_possible: bool) -> Iterator[Keywords]:
    """The request, with a descriptor of like memory where it has `import_fd=True`."""
    with ExitStack() as stack:
        if request.get("import_fd") is True:
            request = {key: value for key, value in request.items() if key != "import_fd"}
            with suppress(OutOfDeviceMemoryError, NoMemoryTypeError):
                if is_possible:
                    with model.allocator.allocate(request["size"], export=1) as source:
                        request["import_fd"] = source.export_fd()
                        request["memory_type_bits"] = 1 << source.memory_type
                    stack.callback(os.close, request["import_fd"])
        yield request

"""Reads the text that `vulkaninfo` prints: a part on the instance, then one for each GPU.

Indentation, blank lines and other programs' lines mean nothing, so pasted text reads too.
"""

import re
from collections.abc import Iterator

from pyvma._profiles.gpu import FACTS, HEAP_FLAGS, INSTANCE_EXTENSIONS, Gpu, flag_bits, number
from pyvma._text import shorten

MAX_GPUS = 64
REMEDY = "run 'vulkaninfo > gpu.txt' with no options, or 'pyvma devices -o gpu.json', and give that"

_GAP = r"[^\S\n]*+"
_GPU = re.compile(rf"^{_GAP}GPU ?[0-9]++:?{_GAP}$", re.MULTILINE)
_FACT = re.compile(rf"^{_GAP}({'|'.join(sorted(FACTS))}){_GAP}={_GAP}(.*)", re.MULTILINE)
_EXTENSION = re.compile(rf"^{_GAP}(VK_\w++){_GAP}:{_GAP}extension revision", re.MULTILINE)
_ENTRY = re.compile(rf"memory(Heap|Type)s\[([0-9]{{1,9}})\]{_GAP}:")
_HEAP_FLAG = re.compile(r"MEMORY_HEAP_\w++")


def gpus_of_text(text: str) -> list[Gpu]:
    """Every GPU, in the order of the text."""
    instance, *parts = _GPU.split(text, MAX_GPUS + 1)
    if len(parts) > MAX_GPUS:
        raise ValueError(f"more than the limit of {MAX_GPUS} GPUs")
    if not _ENTRY.search(text):
        if parts or re.search("(?i)vulkan ?info", text):
            raise ValueError(f"this output of vulkaninfo lists no memory heaps; {REMEDY}")
        start = shorten(text.lstrip()[:40].partition("\n")[0], 40)
        found = f"it starts with '{start}'" if start else "it is empty"
        raise ValueError(f"neither a JSON object nor the text that vulkaninfo prints: {found}")
    shared = INSTANCE_EXTENSIONS.intersection(_EXTENSION.findall(instance))
    if _ENTRY.search(instance):  # an excerpt that starts below its GPU's heading
        parts.insert(0, instance)
    gpus = []
    for index, part in enumerate(parts):
        try:
            gpus.append(_gpu(part, shared))
        except ValueError as error:
            raise ValueError(f"vulkaninfo's GPU {index}: {error}") from None
    return gpus


def _gpu(text: str, instance_extensions: frozenset[str]) -> Gpu:
    gpu = Gpu("vulkaninfo", extensions={*instance_extensions, *_EXTENSION.findall(text)})
    for name, value in _FACT.findall(text):
        gpu.facts.setdefault(name, value.strip())
    for place, body in _entries(text, "Heap"):
        size = _field(body, "size", place)
        if "flags" not in body:
            raise ValueError(f"{place} has no flags")
        flags = flag_bits(_HEAP_FLAG.findall(body), HEAP_FLAGS, place)
        gpu.heaps.append({"size": size, "flags": flags})
    for place, body in _entries(text, "Type"):
        heap, flags = (_field(body, name, place) for name in ("heapIndex", "propertyFlags"))
        gpu.types.append({"heap": heap, "flags": flags})
    return gpu


def _entries(text: str, noun: str) -> Iterator[tuple[str, str]]:
    """The name and text of each heap or type. A gap in the list would shift every later index."""
    _, *pieces = _ENTRY.split(text)
    count = 0
    for kind, index, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        if kind == noun:
            if int(index) != count:
                raise ValueError(f"expected memory{noun}s[{count}], found memory{noun}s[{index}]")
            yield f"memory{noun}s[{count}]", body
            count += 1
    stated = re.search(rf"memory{noun}(?:s:{_GAP}count|Count){_GAP}={_GAP}([0-9]{{1,9}})", text)
    if count == 0 or (stated and int(stated[1]) > count):
        raise ValueError(f"memory{noun}s[{count}] is missing; is the text cut short?")


def _field(body: str, name: str, place: str) -> int:
    match = re.search(rf"\b{name}{_GAP}=([^:\n]*)(.?)", body, re.DOTALL)
    if not (match and match[2]):  # with nothing after it, a number may have lost digits
        raise ValueError(f"{place} has no {name}; is the text cut short?")
    return number(match[1].strip(), f"{place}.{name}")

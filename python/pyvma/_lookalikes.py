"""Names the files that people take for workloads, from their first bytes. Nothing is parsed."""

import re

_HEAD = 4096
_CONVERT = "convert it to lines of 'a ID SIZE ALIGNMENT KIND' and 'f ID'"
_PICKLE = r"\A\x80[\x02-\x05]"
_SNAPSHOT_KEY = "(?:device_traces|segments|segment_type)"
_JSON = r"\A\W{0,64}?[{\[]"
# The first that matches is the answer.
_SORTS = (
    (
        r"\A\W{0,64}Vulkan Memory Allocator\W{1,3}Calls recording",
        "a VMA 2 recording",
        f"play it with VMA 2's VmaReplay, or {_CONVERT}",
    ),
    (
        f"(?:{_PICKLE}|{_JSON}).*{_SNAPSHOT_KEY}",
        "a PyTorch memory snapshot",
        f"take the alloc and free_completed events of its device_traces, and {_CONVERT}",
    ),
    (_PICKLE, "a Python pickle", f"pyvma never loads one; {_CONVERT}"),
    (
        f'{_JSON}.*"(?:Total|Stats|MemoryInfo)"',
        "a dump",
        "it shows one moment; give it to 'pyvma inspect' or 'pyvma view', or to --simulate",
    ),
    (
        rf'{_JSON}.*"(?:heaps|capabilities|environment|core11)"|VULKAN ?INFO\s',
        "a description of a GPU",
        "give it to --simulate",
    ),
    (
        r"(?im)^(?=[^\n]*[,;\t])(?=[^\n]*\b(?:lower|start|begin|birth))"
        r"(?=[^\n]*\b(?:upper|end|stop|death))(?=[^\n]*\bsize)[^#\n]*$",
        "a CSV table of lifetimes",
        f"put its starts and ends in order of time, and {_CONVERT}",
    ),
)


def recognise(data: bytes | bytearray) -> str | None:
    """What the file is and what to do with it, or None."""
    # Without their zeros, UTF-16 and UTF-32 spell ASCII as every other encoding does.
    head = data[:_HEAD].replace(b"\0", b"").decode("latin-1")
    for pattern, sort, advice in _SORTS:
        if re.search(pattern, head, re.ASCII | re.DOTALL):
            return f"this is {sort}, not a workload: {advice}"
    return None

"""Draws a pool before and after a real defragmentation on a simulated GPU.

    python examples/defragmentation_picture.py docs/images/defragmentation.svg

It also shows how to make a picture of your own from a dump.
"""

import argparse
import random
from collections.abc import Iterator
from pathlib import Path

import pyvma
from pyvma import BufferUsage, ImageLayout, ImageUsage, dump

MIB = 1 << 20
BLOCK_BYTES = 16 * MIB
RGBA8 = 37  # VK_FORMAT_R8G8B8A8_UNORM

WIDTH, MARGIN, PANEL, TOP, ROW, PITCH = 840, 24, 368, 72, 18, 24
COLOURS = {"BUFFER": "#3b82f6", "IMAGE_OPTIMAL": "#f59e0b"}
INK, MUTED, FREE, OUTLINE = "#1b2230", "#5c6678", "#e4e8ef", "#c5ccd8"


def create_any(
    allocator: pyvma.Allocator, pool: pyvma.Pool, rng: random.Random
) -> pyvma.Buffer | pyvma.Image:
    if rng.random() < 0.7:
        size = rng.randrange(128 << 10, 768 << 10)
        return allocator.create_buffer(size, BufferUsage.VERTEX_BUFFER, pool=pool)
    extent = (512, rng.choice((256, 512, 768)))
    usage = ImageUsage.SAMPLED | ImageUsage.TRANSFER_SRC | ImageUsage.TRANSFER_DST
    image = allocator.create_image(extent, RGBA8, usage, pool=pool)
    image.layout = ImageLayout.UNDEFINED  # it holds nothing yet, and may move
    return image


def fragment_and_defragment() -> tuple[dump.Pool, dump.Pool]:
    """The pool as its dump shows it, before and after."""
    rng = random.Random(3)
    with pyvma.Device.simulated("discrete") as device, pyvma.Allocator(device) as allocator:
        memory_type = allocator.find_memory_type(buffer_usage=BufferUsage.VERTEX_BUFFER)
        with allocator.create_pool(memory_type, block_size=BLOCK_BYTES, name="scene") as pool:
            resources = [create_any(allocator, pool, rng) for _ in range(215)]
            for resource in rng.sample(resources, 115):
                resource.destroy()
            before = snapshot(allocator)
            allocator.defragment(algorithm="full")
            after = snapshot(allocator)
            for resource in resources:
                resource.destroy()
    return before, after


def snapshot(allocator: pyvma.Allocator) -> dump.Pool:
    allocator.trim()  # an empty block needs no defragmentation to go
    return next(pool for pool in dump.parse_dump(allocator.dump()).pools if pool.name == "scene")


def box(x: float, y: float, width: float, height: float, fill: str, more: str = "") -> str:
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{height}" fill="{fill}"{more}/>'


def text(x: float, y: float, words: str, size: int = 13, fill: str = MUTED, more: str = "") -> str:
    return f'<text x="{x}" y="{y}" font-size="{size}" fill="{fill}"{more}>{words}</text>'


def panel(left: int, title: str, pool: dump.Pool, rows: int) -> Iterator[str]:
    """A row for each block, and an outline for each that has been released."""
    total = pool.statistics
    yield text(left, 36, title, 16, INK, ' font-weight="600"')
    yield text(
        left,
        57,
        f"{total.allocation_bytes / MIB:.0f} MiB live in {total.block_count} blocks, "
        f"{total.block_bytes // MIB} MiB reserved",
    )
    scale = PANEL / BLOCK_BYTES
    for row, block in enumerate(pool.blocks):
        y = TOP + row * PITCH
        yield box(left, y, PANEL, ROW, FREE, ' rx="2"')
        for item in block.allocations:
            yield box(left + item.offset * scale, y, item.size * scale - 1, ROW, COLOURS[item.kind])
    for row in range(len(pool.blocks), rows):
        y = TOP + row * PITCH
        yield box(left, y, PANEL, ROW, "none", f' rx="2" stroke="{OUTLINE}" stroke-dasharray="4 3"')
        yield text(left + PANEL / 2, y + 13, "released", 11, more=' text-anchor="middle"')


def draw(before: dump.Pool, after: dump.Pool) -> Iterator[str]:
    rows = len(before.blocks)
    bottom = TOP + rows * PITCH
    height = bottom + 40
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" role="img" '
        'font-family="system-ui, Helvetica, Arial, sans-serif">'
    )
    yield f"<title>Defragmentation packs {rows} blocks into {len(after.blocks)}</title>"
    yield box(0.5, 0.5, WIDTH - 1, height - 1, "#fff", f' rx="8" stroke="{FREE}"')
    yield from panel(MARGIN, "Before", before, rows)
    yield from panel(WIDTH - MARGIN - PANEL, "After defragment()", after, rows)
    yield (
        f'<path d="M{WIDTH // 2 - 12} {(TOP + bottom) // 2 - 3}h24m-8 -8l8 8l-8 8" fill="none" '
        f'stroke="{MUTED}" stroke-width="2" stroke-linecap="round" stroke-linejoin="round"/>'
    )
    legend = zip(("Buffer", "Image", "Free"), (*COLOURS.values(), FREE), strict=True)
    for index, (label, colour) in enumerate(legend):
        yield box(MARGIN + 80 * index, bottom + 10, 12, 12, colour, ' rx="2"')
        yield text(MARGIN + 80 * index + 18, bottom + 21, label)
    note = f"A row is one VkDeviceMemory of {BLOCK_BYTES // MIB} MiB"
    yield text(WIDTH - MARGIN, bottom + 21, note, more=' text-anchor="end"')
    yield "</svg>\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the SVG file to write")
    output = parser.parse_args().output
    before, after = fragment_and_defragment()
    output.write_text("\n".join(draw(before, after)), encoding="utf-8")
    print(f"{output}: {len(before.blocks)} blocks before, {len(after.blocks)} after")


if __name__ == "__main__":
    main()

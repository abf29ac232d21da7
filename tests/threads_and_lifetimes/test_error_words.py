"""Slips that are hard to find unless the error or a warning names them."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Format, MemoryUsage, StateError, VmaWarning
from rig.scenarios import KIB, RGBA8, STORAGE, TEXTURE


def test_the_error_for_what_was_destroyed_has_its_name(simulate):
    allocator = simulate()
    buffer = allocator.create_buffer(KIB, STORAGE, name="weights")
    image, memory = allocator.create_image((8, 8), RGBA8, TEXTURE), buffer.allocation
    image.name = "weights"
    buffer.destroy()
    allocator.retire(image)
    with allocator.transfers() as batch:
        for call in [
            *(
                buffer.read,
                buffer.fill,
                buffer.map,
                image.read,
                image.generate_mipmaps,
                memory.read,
            ),
            lambda: buffer.handle,
            lambda: image.layout,
            lambda: batch.write(buffer, b"x"),
            lambda: batch.fill(memory),
            lambda: batch.transition(image, 1),
        ]:
            with pytest.raises(StateError, match=r'^"weights": this'):
                call()


@pytest.mark.parametrize(
    ("left", "right"),
    [(MemoryUsage.AUTO, Flags.MAPPED), (Flags.MAPPED, MemoryUsage.AUTO), (1, Format.R8_UNORM)],
)
def test_joining_what_is_no_flag_draws_a_warning(left, right):
    with pytest.warns(VmaWarning, match="is no flag"):
        assert left | right == int(left) | int(right)

"""A renderer written with the `vulkan` package, which leaves all its memory to pyvma.

    pip install vulkan numpy pillow
    python examples/render.py FILE.png [--frames N] [--height N] [--validate] [--emulate GPU]

It draws a ball that spins between a brick box and a traffic cone, off screen and with two frames
in flight, and saves the last frame. Every frame replaces a mesh. This file has all the memory
code; render_pipeline.py is plain Vulkan, and render_scene.py makes the arrays. It needs
glslangValidator (on Debian: glslang-tools) to compile the shaders.
"""

import argparse

import numpy as np
import PIL.Image
import render_scene as scene
from numpy.typing import NDArray
from render_pipeline import FINAL_LAYOUT, FRAMES_IN_FLIGHT, Pipeline

import pyvma
from pyvma import BufferUsage, Format, ImageUsage


def render(allocator: pyvma.Allocator, size: tuple[int, int], frames: int) -> NDArray[np.uint8]:
    """The last of `frames` frames, as an array of shape (height, width, 4)."""
    colour = allocator.create_image(
        size, Format.R8G8B8A8_SRGB, ImageUsage.COLOR_ATTACHMENT | ImageUsage.TRANSFER_SRC
    )
    depth = allocator.create_image(size, Format.D16_UNORM, ImageUsage.DEPTH_STENCIL_ATTACHMENT)
    pixels = scene.textures()
    textures = allocator.create_image(
        (scene.TEXTURE_SIDE, scene.TEXTURE_SIDE),
        Format.R8G8B8A8_SRGB,
        ImageUsage.SAMPLED | ImageUsage.TRANSFER_SRC,  # each mip level is made from the one before
        mip_levels=scene.TEXTURE_SIDE.bit_length(),
        array_layers=len(pixels),
        data=pixels,
    )
    textures.generate_mipmaps()
    usage = BufferUsage.VERTEX_BUFFER
    meshes = [allocator.create_buffer(usage=usage, data=shape(0)) for shape in scene.SHAPES]

    with Pipeline(allocator.device, colour, depth, textures) as pipeline:
        for frame in range(frames):
            allocator.frame_index = frame  # frees the meshes that no frame in flight can draw

            index = frame % len(meshes)
            vertices = scene.SHAPES[index]((frame + 1) / frames)
            allocator.retire(meshes[index])
            meshes[index] = allocator.create_buffer(vertices.nbytes, usage)
            # `data=` may wait for the queue, and so for the frames in flight. This does not.
            batch = allocator.transfers()
            batch.write(meshes[index], vertices)
            batch.submit()

            pipeline.draw(frame, meshes)

        colour.layout = FINAL_LAYOUT  # pyvma cannot see what a render pass does
        picture = colour.to_numpy()  # comes after all that the queue has been given

    for image in (colour, depth, textures):
        allocator.retire(image)
    for mesh in meshes:
        allocator.retire(mesh)
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", help="the PNG to write")
    parser.add_argument("--frames", type=int, default=300, help="how many frames to draw")
    parser.add_argument("--height", type=int, default=360, help="in pixels; the shape is 16:9")
    parser.add_argument("--validate", action="store_true", help="enable the validation layer")
    parser.add_argument("--emulate", metavar="GPU", help="a preset, or the file of a profile")
    arguments = parser.parse_args()
    if arguments.frames < 1 or arguments.height < 1:
        parser.error("--frames and --height must be at least 1")
    size = arguments.height * 16 // 9, arguments.height

    with (
        pyvma.Device.open(validation=arguments.validate, emulate=arguments.emulate) as device,
        pyvma.Allocator(device, frames_in_use=FRAMES_IN_FLIGHT) as allocator,
    ):
        PIL.Image.fromarray(render(allocator, size, arguments.frames)).save(arguments.file, "PNG")
        print(f"Drew {arguments.frames} frames on {device.name}; the last is in {arguments.file}")
    if device.validation_messages:
        raise SystemExit("\n".join(["The validation layer said:", *device.validation_messages]))
    if arguments.validate:
        print("The validation layer said nothing")


if __name__ == "__main__":
    main()

"""A renderer written with the `vulkan` package, which leaves all its memory to pyvma.

    pip install vulkan numpy pillow
    python examples/render.py FILE.png [--validate] [--no-compact] [--emulate discrete --squeeze]

It draws a ball, a brick box and a traffic cone under a sky of kites, off screen and with two frames
in flight, and saves the last frame. Meshes and textures stream in and out. Meshes and uniforms are
slices of arenas; textures move, as every frame compacts. The checksum of the frames shows that no
move changes a pixel. This file has all the memory code; render_pipeline.py is plain Vulkan, and
render_scene.py makes the arrays. It needs glslangValidator (on Debian: glslang-tools).
"""

import argparse
import zlib
from collections import deque
from collections.abc import Callable
from typing import Any

import PIL.Image
import render_scene as scene
from numpy.typing import NDArray
from render_pipeline import FINAL_LAYOUT, FRAMES_IN_FLIGHT, UNIFORM_SIZE, Descriptor, Draw, Pipeline

import pyvma
from pyvma import BufferUsage, Format, ImageUsage


class Assets:
    """The meshes, textures and uniforms on the GPU, with their descriptors."""

    def __init__(self, allocator: pyvma.Allocator, pipeline: Pipeline) -> None:
        self.allocator, self.pipeline = allocator, pipeline
        self.meshes: dict[scene.Asset, pyvma.Slice] = {}
        self.textures: dict[scene.Asset, pyvma.Image] = {}
        self.descriptors: dict[object, Descriptor] = {}
        self.vertices = allocator.create_arena(BufferUsage.VERTEX_BUFFER)
        self.uniforms = allocator.create_arena(
            BufferUsage.UNIFORM_BUFFER, per_frame=True, binding_range=UNIFORM_SIZE
        )

    def stream(self, models: list[scene.Model]) -> None:
        """Retire what the models do not use, and load what they lack."""
        used = {asset for model in models for asset in (model.mesh, model.texture)}
        for asset in [asset for asset in self.meshes if asset not in used]:
            self.allocator.retire(self.meshes.pop(asset))
        for asset in [asset for asset in self.textures if asset not in used]:
            self.forget(self.textures[asset])
            self.allocator.retire(self.textures.pop(asset))

        # `data=` may wait for the queue, and so for the frames in flight. A batch does not.
        batch = self.allocator.transfers()
        for mesh, texture, _ in models:
            if mesh not in self.meshes:
                self.meshes[mesh] = self.load_mesh(batch, mesh.load())
            if texture not in self.textures:
                self.textures[texture] = self.load_texture(batch, texture.load())
        batch.submit()

    def load_mesh(self, batch: pyvma.TransferBatch, vertices: NDArray[Any]) -> pyvma.Slice:
        mesh = self.vertices.allocate(vertices.nbytes)
        batch.write(mesh, vertices)
        return mesh

    def load_texture(self, batch: pyvma.TransferBatch, pixels: NDArray[Any]) -> pyvma.Image:
        layers, height, width, _ = pixels.shape
        texture = self.allocator.create_image(
            (width, height),
            Format.R8G8B8A8_SRGB,
            ImageUsage.SAMPLED,
            mip_levels=width.bit_length(),
            array_layers=layers,
            movable=True,  # adds the transfer usages, which uploads and mipmaps need too
        )
        batch.write(texture, pixels)
        batch.generate_mipmaps(texture)
        return texture

    def forget(self, key: object) -> None:
        """Destroy a descriptor and its view, once no frame in flight can use them."""
        if key in self.descriptors:
            self.allocator.retire(self.descriptors.pop(key).close)

    def describe(self, key: object, source: pyvma.Image | pyvma.Slice) -> Descriptor:
        if key not in self.descriptors:
            self.descriptors[key] = Descriptor(self.pipeline, source)
        return self.descriptors[key]

    def prepare(self, model: scene.Model) -> Draw:
        image, place = self.textures[model.texture], self.uniforms.allocate(data=model.place)
        uniforms = self.describe(place.generation, place)  # one for all slices of a buffer
        return Draw(self.meshes[model.mesh], self.describe(image, image), uniforms, place.offset)

    def close(self) -> None:
        self.stream([])
        for key in list(self.descriptors):
            self.forget(key)
        self.allocator.retire(self.vertices.close)
        self.allocator.retire(self.uniforms.close)


def render(
    allocator: pyvma.Allocator,
    size: tuple[int, int],
    frames: int,
    show: Callable[[int, NDArray[Any]], object],
    compacts: bool = True,
) -> int:
    """Give `show` each frame's number and RGBA pixels. Returns how many moves there were."""
    as_colour = ImageUsage.COLOR_ATTACHMENT | ImageUsage.TRANSFER_SRC
    as_depth = ImageUsage.DEPTH_STENCIL_ATTACHMENT
    with (
        # The framebuffer is made once, so its images must keep their handles.
        allocator.create_image(size, Format.R8G8B8A8_SRGB, as_colour, movable=False) as colour,
        allocator.create_image(size, Format.D16_UNORM, as_depth, movable=False) as depth,
        Pipeline(allocator.device, colour, depth) as pipeline,
    ):
        assets, moves = Assets(allocator, pipeline), 0
        pipeline.callback(assets.close)
        pictures: deque[tuple[int, pyvma.Readback]] = deque()
        for frame in range(frames):
            allocator.frame_index = frame  # frees what no frame in flight can use
            models = scene.models(frame, frames)
            assets.stream(models)
            for resource in allocator.compact() if compacts else []:
                assets.forget(resource)  # it has a new handle
                moves += 1
            pipeline.draw(frame, [assets.prepare(model) for model in models])

            colour.layout = FINAL_LAYOUT  # pyvma cannot see what a render pass does
            batch = allocator.transfers()
            pictures.append((frame, batch.read(colour)))
            batch.submit()
            # A picture is taken once its frame is no longer in flight.
            while len(pictures) > (FRAMES_IN_FLIGHT if frame + 1 < frames else 0):
                number, readback = pictures.popleft()
                show(number, readback.to_numpy())
    return moves


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", help="the PNG to write")
    parser.add_argument("--frames", type=int, default=1000, help="how many frames to draw")
    parser.add_argument("--height", type=int, default=360, help="in pixels; the shape is 16:9")
    parser.add_argument("--validate", action="store_true", help="enable the validation layer")
    parser.add_argument("--no-compact", action="store_true", help="leave everything where it is")
    parser.add_argument("--emulate", metavar="GPU", help="a preset, or the file of a profile")
    parser.add_argument("--squeeze", action="store_true", help="make its budget fall and rise")
    arguments = parser.parse_args()
    if arguments.frames < 1 or arguments.height < 1:
        parser.error("--frames and --height must be at least 1")
    if arguments.squeeze and not arguments.emulate:
        parser.error("--squeeze needs --emulate")
    size, checksum = (arguments.height * 16 // 9, arguments.height), 0

    def show(frame: int, picture: NDArray[Any]) -> None:
        nonlocal checksum
        checksum = zlib.crc32(picture.data, checksum)
        if frame + 1 == arguments.frames:
            PIL.Image.fromarray(picture).save(arguments.file, "PNG")
        if arguments.squeeze and device.simulator:
            device.simulator.set_budget(0, scene.budget(frame))

    with (
        pyvma.Device.open(validation=arguments.validate, emulate=arguments.emulate) as device,
        pyvma.Allocator(device, frames_in_use=FRAMES_IN_FLIGHT) as allocator,
    ):
        moves = render(allocator, size, arguments.frames, show, not arguments.no_compact)
        print(f"Drew {arguments.frames} frames on {device.name}; the last is in {arguments.file}")
        print(f"Moves: {moves}. Checksum of all frames: {checksum:08x}")
    if device.validation_messages:
        raise SystemExit("\n".join(["The validation layer said:", *device.validation_messages]))
    if arguments.validate:
        print("The validation layer said nothing")


if __name__ == "__main__":
    main()

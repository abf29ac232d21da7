"""What render.py draws, as NumPy arrays.

A mesh is a list of triangles. Each vertex is x, y, z, then u, v and the layer of its texture.
Each shape of the scenery gives its mesh at a time from 0 to 1. Above it, kites come and go in
waves, each with a mesh and a texture of its own.
"""

import random
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Mesh = NDArray[np.float32]

TEXTURE_SIDE = 128
CHECKS, BRICKS, STRIPES, BANDS = range(4)
REPEATS = {BRICKS: 4, STRIPES: 4, BANDS: 0}  # how often a texture goes round a solid
WAVE, KITES = 100, 16  # frames between two waves, and kites in each


class Asset(NamedTuple):
    """Names a mesh or a texture, as the path of its file would."""

    make: Callable[..., NDArray[Any]]
    arguments: tuple[float, ...] = ()

    def load(self) -> NDArray[Any]:
        return self.make(*self.arguments)


class Model(NamedTuple):
    mesh: Asset
    texture: Asset
    place: NDArray[np.float32]  # x, y and z, which are added to each vertex


def patterns() -> NDArray[np.uint8]:
    """RGBA pixels, of shape (layers, height, width, 4)."""
    y, x = np.indices((TEXTURE_SIDE, TEXTURE_SIDE)) * 64 // TEXTURE_SIDE
    mortar = (y % 8 == 0) | ((x + y // 8 * 8) % 16 == 0)
    white = (255, 255, 255, 255)
    inks = {
        CHECKS: ((x // 32 + y // 32) % 2, (30, 30, 30, 255)),
        BRICKS: (mortar, (190, 40, 30, 255)),
        STRIPES: (x // 32, (20, 70, 230, 255)),
        BANDS: (y // 13 % 2, (255, 130, 0, 255)),
    }
    layers = [np.where(is_white[..., None], white, ink) for is_white, ink in inks.values()]
    return np.array(layers, np.uint8)


def surface(*attributes: ArrayLike) -> Mesh:
    """The triangles of a grid, given each of a vertex's six attributes over that grid."""
    grid = np.stack(np.broadcast_arrays(*attributes), axis=-1)
    a, b, c, d = grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]
    return np.stack([a, b, c, c, b, d], axis=2).reshape(-1, 6).astype(np.float32)


def solid(
    x: float, z: float, radii: ArrayLike, heights: ArrayLike, sides: int, turn: float, layer: int
) -> Mesh:
    """An outline, swept round the upright axis at (x, z)."""
    radius, y = np.reshape(radii, (-1, 1)), np.reshape(heights, (-1, 1))
    lap = np.linspace(0, 1, sides + 1)
    angle = 2 * np.pi * lap + turn
    u, v = REPEATS[layer] * lap, y / y.max()
    return surface(x + radius * np.cos(angle), y, z + radius * np.sin(angle), u, v, layer)


def cone(time: float) -> Mesh:
    return solid(1.5, 5.2, [0.55, 0.04, 0], [0, 1.6, 1.6], 24, time, BANDS)


def ball(time: float) -> Mesh:
    """It crosses from left to right, and grows smoother, so its meshes differ in size."""
    rings = 8 + round(16 * time)
    arc = np.linspace(0, np.pi, rings + 1)
    return solid(4.6 * time - 3.6, 6.9, np.sin(arc), 1 - np.cos(arc), 2 * rings, -4 * time, STRIPES)


def box(time: float) -> Mesh:
    return solid(-0.7, 9.5, [1.7, 1.7, 0], [0, 2.6, 2.6], 4, 0.3 + time, BRICKS)


def floor(time: float) -> Mesh:
    x, z = np.meshgrid([-400, 400], [1, 400])
    return surface(x, 0, z, x, z, CHECKS)


SHAPES = (cone, ball, box, floor)  # the nearest first, so only a depth test keeps them in front


def kite(number: int) -> Mesh:
    """A rippled diamond, with more or fewer triangles."""
    u, v = np.meshgrid(np.linspace(0, 1, 4 + number * 5 % 13), np.linspace(0, 1, 4))
    return surface(0.6 * (u - v), 0.5 * (u + v), 0.1 * np.sin(6 * u + number), u, v, 0)


def cloth(number: int) -> NDArray[np.uint8]:
    """One layer of four warm colours, 128 to 512 pixels wide."""
    chance = np.random.default_rng(number)
    quarters = chance.integers((130, 0, 0, 255), (256, 256, 130, 256), (1, 2, 2, 4), np.uint8)
    half = chance.choice([64, 128, 128, 256])
    return quarters.repeat(half, axis=2).repeat(half, axis=1)


@cache
def flight(number: int) -> range:
    """The frames in which a kite is up. Most leave early, so the others end up between holes."""
    wave, column = divmod(number, KITES)
    start = wave * WAVE + column
    lengths = (10, 15, 20, 25, 70, 2 * WAVE - KITES)
    return range(start, start + random.Random(number).choice(lengths))


def models(frame: int, frames: int) -> list[Model]:
    """What one of `frames` frames shows. Each frame brings one shape of the scenery up to date."""
    shown = []
    for index, shape in enumerate(SHAPES):
        updated = frame - (frame - index) % len(SHAPES)
        time = max(updated + 1, 0) / frames
        shown.append(Model(Asset(shape, (time,)), Asset(patterns), np.zeros(3, np.float32)))
    wave = frame // WAVE
    for number in range(max(wave - 1, 0) * KITES, (wave + 1) * KITES):
        if frame in flight(number):
            row, column = divmod(number % (2 * KITES), KITES)
            place = 1.7 * column - 12.75, 3.9 + 1.1 * row + 0.1 * np.sin(frame / 9 + number), 20
            mesh, texture = Asset(kite, (number,)), Asset(cloth, (number,))
            shown.append(Model(mesh, texture, np.array(place, np.float32)))
    return shown


def budget(frame: int) -> int:
    """Bytes of video memory, as if another program took most of it now and then."""
    return round(np.interp(frame % 250, [40, 70, 140, 160], [32, 5, 5, 32])) << 20

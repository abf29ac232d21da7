"""Enumerations, with VMA's and Vulkan's numbers. A plain int works wherever one of these does."""

from enum import IntFlag

from pyvma._choice import Choice
from pyvma._formats import Format as Format


class MemoryUsage(Choice):
    """What an allocation is for. Prefer the AUTO values; the others come from VMA 1 and 2."""

    UNKNOWN = 0
    GPU_ONLY = 1
    CPU_ONLY = 2
    CPU_TO_GPU = 3
    GPU_TO_CPU = 4
    CPU_COPY = 5
    GPU_LAZILY_ALLOCATED = 6
    AUTO = 7
    AUTO_PREFER_DEVICE = 8
    AUTO_PREFER_HOST = 9


class AllocationFlags(IntFlag):
    """How to allocate."""

    DEDICATED_MEMORY = 0x1
    NEVER_ALLOCATE = 0x2
    MAPPED = 0x4
    CAN_BECOME_LOST = 0x8
    CAN_MAKE_OTHER_LOST = 0x10
    UPPER_ADDRESS = 0x40
    DONT_BIND = 0x80
    WITHIN_BUDGET = 0x100
    CAN_ALIAS = 0x200
    HOST_ACCESS_SEQUENTIAL_WRITE = 0x400
    HOST_ACCESS_RANDOM = 0x800
    HOST_ACCESS_ALLOW_TRANSFER_INSTEAD = 0x1000
    STRATEGY_MIN_MEMORY = 0x10000
    STRATEGY_MIN_TIME = 0x20000
    STRATEGY_MIN_OFFSET = 0x40000
    STRATEGY_BEST_FIT = STRATEGY_MIN_MEMORY
    STRATEGY_FIRST_FIT = STRATEGY_MIN_TIME


class ResourceKind(Choice):
    """What will be bound to an allocation. UNKNOWN shares a granularity page with nothing."""

    UNKNOWN = 1
    BUFFER = 2
    IMAGE_LINEAR = 4
    IMAGE_OPTIMAL = 5


class MemoryProperty(IntFlag):
    """VkMemoryPropertyFlags."""

    DEVICE_LOCAL = 0x1
    HOST_VISIBLE = 0x2
    HOST_COHERENT = 0x4
    HOST_CACHED = 0x8
    LAZILY_ALLOCATED = 0x10
    PROTECTED = 0x20
    DEVICE_COHERENT_AMD = 0x40
    DEVICE_UNCACHED_AMD = 0x80
    RDMA_CAPABLE_NV = 0x100


class BufferUsage(IntFlag):
    """VkBufferUsageFlags."""

    TRANSFER_SRC = 0x1
    TRANSFER_DST = 0x2
    UNIFORM_TEXEL_BUFFER = 0x4
    STORAGE_TEXEL_BUFFER = 0x8
    UNIFORM_BUFFER = 0x10
    STORAGE_BUFFER = 0x20
    INDEX_BUFFER = 0x40
    VERTEX_BUFFER = 0x80
    INDIRECT_BUFFER = 0x100
    SHADER_BINDING_TABLE_KHR = 0x400
    SHADER_DEVICE_ADDRESS = 0x20000
    ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR = 0x80000
    ACCELERATION_STRUCTURE_STORAGE_KHR = 0x100000


class ImageUsage(IntFlag):
    """VkImageUsageFlags."""

    TRANSFER_SRC = 0x1
    TRANSFER_DST = 0x2
    SAMPLED = 0x4
    STORAGE = 0x8
    COLOR_ATTACHMENT = 0x10
    DEPTH_STENCIL_ATTACHMENT = 0x20
    TRANSIENT_ATTACHMENT = 0x40
    INPUT_ATTACHMENT = 0x80


class ImageTiling(Choice):
    """VkImageTiling."""

    OPTIMAL = 0
    LINEAR = 1


class ImageLayout(Choice):
    """VkImageLayout, as in Vulkan 1.0."""

    UNDEFINED = 0
    GENERAL = 1
    COLOR_ATTACHMENT_OPTIMAL = 2
    DEPTH_STENCIL_ATTACHMENT_OPTIMAL = 3
    DEPTH_STENCIL_READ_ONLY_OPTIMAL = 4
    SHADER_READ_ONLY_OPTIMAL = 5
    TRANSFER_SRC_OPTIMAL = 6
    TRANSFER_DST_OPTIMAL = 7
    PREINITIALIZED = 8


class ExternalMemoryHandleType(IntFlag):
    """The VkExternalMemoryHandleTypeFlags that pyvma can export."""

    OPAQUE_FD = 0x1
    OPAQUE_WIN32 = 0x2


def member_or_number(kind: str, number: int) -> int:
    """The member of the enum so named, or the number itself for one that it does not list."""
    try:
        member: int = globals()[kind](number)
    except ValueError:
        return number
    return member

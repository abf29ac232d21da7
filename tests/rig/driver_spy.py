"""A simulated device, borrowed through entry points that note what the driver is given."""

import contextlib
import ctypes
import itertools
from ctypes import CFUNCTYPE, c_char_p, c_int32, c_uint32, c_uint64, c_void_p

from pyvma import Allocator, Device
from rig.structs import GET_PROC_ADDR, PROFILE, borrow, buffer_info, struct

CREATE = CFUNCTYPE(c_int32, *[c_void_p] * 4)
QUERY = CFUNCTYPE(c_int32, c_void_p, *[c_uint32] * 5, c_void_p)
FD_QUERY = CFUNCTYPE(c_int32, c_void_p, c_uint32, c_int32, c_void_p)
EXTENSIONS = [
    "VK_EXT_debug_utils",
    "VK_EXT_external_memory_host",
    "VK_EXT_memory_priority",
    "VK_KHR_buffer_device_address",
    "VK_KHR_external_memory_fd",
    "VK_KHR_external_memory_win32",
    "VK_KHR_maintenance5",
]
UNKNOWN = 1_000_999_000

_IMAGE = "flags type format width height depth levels layers samples tiling usage sharing count"
_image_info = struct(14, **dict.fromkeys(_IMAGE.split(), c_uint32), of=c_void_p, layout=c_int32)
link = struct(UNKNOWN, first=c_uint32, second=c_uint32)
_Link = type(link())
_INFOS = {
    "vkAllocateMemory": type(struct(5, size=c_uint64, memory_type=c_uint32)()),
    "vkCreateBuffer": type(buffer_info()),
    "vkCreateImage": type(_image_info()),
}


def image_info(**fields):
    ones = dict.fromkeys(["type", "depth", "levels", "layers", "samples"], 1)
    return _image_info(**ones | {"format": 37, "width": 8, "height": 8, "usage": 4} | fields)


def chained(*structs):
    """The first, with the rest linked behind it and kept alive."""
    for one, following in itertools.pairwise(structs):
        one.pNext, one.rest = ctypes.addressof(following), following
    return structs[0]


class Spy:
    """`infos[call]` is the last info given; `chains[call]` its chain, as first members by sType.

    With `lenient`, the simulator behind sees plain resources, so it need not know what is tested.
    """

    def __init__(self, simulator, lenient):
        self.simulator, self.lenient = simulator, lenient
        self.infos, self.chains, self.callbacks, self.fd_types = {}, {}, [], 0
        self.lookup = self.wrap_lookup(GET_PROC_ADDR(simulator.get_instance_proc_addr))

    def keep(self, callback):
        self.callbacks.append(callback)
        return ctypes.cast(callback, c_void_p).value

    def wrap_lookup(self, real):
        def lookup(handle, name):
            found, call = real(handle, name), name.decode()
            if call == "vkGetDeviceProcAddr":
                return self.wrap_lookup(CFUNCTYPE(c_void_p, c_void_p, c_char_p)(found))
            if call in _INFOS:
                return self.wrap_create(call, CREATE(found))
            if call == "vkGetMemoryFdPropertiesKHR":
                return self.keep(FD_QUERY(self.describe_fd))
            if call == "vkGetPhysicalDeviceImageFormatProperties" and self.lenient:
                query = QUERY(found)
                return self.keep(QUERY(lambda gpu, _, *a: query(gpu, 37, *a[:2], 4, 0, a[-1])))
            return found

        return self.keep(GET_PROC_ADDR(lookup))

    def describe_fd(self, _device, _kind, _fd, out):
        _Link.from_address(out).first = self.fd_types
        return 0

    def wrap_create(self, call, real):
        def create(device, address, callbacks, out):
            self.infos[call] = _INFOS[call].from_buffer_copy(_INFOS[call].from_address(address))
            links, at = [], self.infos[call].pNext
            while at:
                links.append(_Link.from_buffer_copy(_Link.from_address(at)))
                at = links[-1].pNext
            self.chains[call] = {each.sType: each for each in links}
            assert len(self.chains[call]) == len(links)
            if self.lenient:
                plain = _INFOS[call].from_buffer_copy(self.infos[call])
                plain.pNext, plain.flags, plain.layout = None, 0, 0
                plain.usage, plain.format = 4, 37
                address = ctypes.addressof(plain)
            return real(device, address, callbacks, out)

        return self.keep(CREATE(create))


@contextlib.contextmanager
def spied(lenient=False, extensions=EXTENSIONS, **settings):
    """An allocator and its spy. The simulator must find nothing wrong."""
    with Device.simulated(PROFILE | {"extensions": EXTENSIONS}) as owner:
        spy = Spy(owner.simulator, lenient)
        device = borrow(
            owner, get_instance_proc_addr=spy.lookup, extensions=extensions, with_queue=True
        )
        with device, Allocator(device, **settings) as allocator:
            yield allocator, spy
        assert owner.simulator.violations == []

"""What a Vulkan driver calls itself, asked through ctypes."""

import ctypes
import sys
from ctypes import Structure, addressof, byref, c_char, c_char_p, c_uint32, c_uint64, c_void_p

from pyvma._native import Device

if sys.platform == "win32":
    _prototype = ctypes.WINFUNCTYPE
else:
    _prototype = ctypes.CFUNCTYPE

_PROPERTIES_2, _DRIVER_PROPERTIES = 1000059001, 1000196000


class _Properties(Structure):
    """The start of VkPhysicalDeviceProperties, and more than enough room for the rest."""

    _fields_ = (("words", c_uint32 * 4), ("rest", c_uint64 * 128))


class _Properties2(Structure):
    _fields_ = (("sType", c_uint32), ("pNext", c_void_p), ("properties", _Properties))


class _DriverProperties(Structure):
    _fields_ = (
        ("sType", c_uint32),
        ("pNext", c_void_p),
        ("driverID", c_uint32),
        ("driverName", c_char * 256),
        ("driverInfo", c_char * 256),
        ("conformanceVersion", c_char * 4),
    )


def driver_name(device: Device) -> str:
    """Its name and release from Vulkan 1.2, and the numbers that every driver has."""
    if device.simulator is not None:
        return "pyvma's simulator"
    lookup = _prototype(c_void_p, c_void_p, c_char_p)(device._get_instance_proc_addr)
    query = _prototype(None, c_void_p, c_void_p)
    driver = _DriverProperties(_DRIVER_PROPERTIES)
    answer = _Properties2(_PROPERTIES_2, addressof(driver))
    if device.api_version >= (1, 2):
        call, out = b"vkGetPhysicalDeviceProperties2", byref(answer)
    else:
        call, out = b"vkGetPhysicalDeviceProperties", byref(answer.properties)
    query(lookup(device.instance, call))(device.physical_device, out)
    _, version, vendor, chip = answer.properties.words
    name = b" ".join([driver.driverName, driver.driverInfo]).decode(errors="replace")
    return f"{name} (vendor {vendor:#x}, device {chip:#x}, version {version:#x})".strip()

"""The devices of OpenCL, from its own library, since OpenMM does not tell a GPU from a CPU."""

import ctypes
import sys
from collections.abc import Callable
from ctypes import byref, c_size_t, c_uint, c_uint64, c_void_p
from typing import NamedTuple

_LIBRARY = (
    "/System/Library/Frameworks/OpenCL.framework/OpenCL" if sys.platform == "darwin" else "libOpenCL.so.1"
)
_CPU, _GPU = 2, 4
_TYPE, _NAME, _EXTENSIONS, _HOST_UNIFIED_MEMORY = 0x1000, 0x102B, 0x1030, 0x1035


class Listed(NamedTuple):
    """One device. `driver` and `number` are OpenMM's `OpenCLPlatformIndex` and `DeviceIndex`."""

    driver: int
    number: int
    name: str
    is_gpu: bool
    has_own_memory: bool
    has_doubles: bool


def best_devices() -> list[Listed]:
    """The devices of the best kind: GPUs with their own memory, then integrated GPUs, then CPUs.

    A slower kind would hold up every batch. All are of one driver, since two drivers may list the same GPU.
    """

    def rank(device: Listed) -> tuple[bool, bool, int]:
        return device.is_gpu, device.has_own_memory, -device.driver

    devices = _listed()
    return [device for device in devices if rank(device) == max(map(rank, devices))]


def _listed() -> list[Listed]:
    library = ctypes.CDLL(_LIBRARY)

    def fact(device: c_void_p, key: int) -> bytes:
        size = c_size_t()
        library.clGetDeviceInfo(device, key, c_size_t(), None, byref(size))
        value = ctypes.create_string_buffer(size.value)
        library.clGetDeviceInfo(device, key, size, value, None)
        return value.raw

    return [
        Listed(
            driver,
            number,
            fact(device, _NAME).decode(errors="replace").strip("\0 "),
            bool(int.from_bytes(fact(device, _TYPE), sys.byteorder) & _GPU),
            not any(fact(device, _HOST_UNIFIED_MEMORY)),
            b"cl_khr_fp64" in fact(device, _EXTENSIONS),
        )
        for driver, handle in enumerate(_handles(library.clGetPlatformIDs))
        for number, device in enumerate(_handles(library.clGetDeviceIDs, handle, c_uint64(_CPU | _GPU)))
    ]


def _handles(list_them: Callable[..., int], *arguments: object) -> list[c_void_p]:
    """Call one of OpenCL's listing functions twice: for the count, and then for the handles."""
    count = c_uint()
    if list_them(*arguments, 0, None, byref(count)):  # the status is not 0 if there are none
        return []
    handles = (c_void_p * count.value)()
    list_them(*arguments, count, handles, None)
    return [c_void_p(handle) for handle in handles]

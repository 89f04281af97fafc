"""The devices of OpenMM's platforms, and the properties with which a Context uses one.

Only workers call `devices_of` and `properties_of`, so that the run's own process holds no GPU for OpenMM.
"""

import shutil
from typing import NamedTuple

import openmm

from neus_jax.engine.openmm import opencl
from neus_jax.systems.contexts import platform_names

GPU_PLATFORMS = ("CUDA", "HIP", "OpenCL")
_MOST_GPUS = 64
_VENDORS = {"CUDA": ("nvidia-smi", "neus-jax[cuda]"), "HIP": ("rocm-smi", "openmm[hip7]")}
"""For each platform, a program that comes with its GPUs' driver, and the package that brings the platform."""


class Device(NamedTuple):
    number: int = 0
    name: str = ""
    """This is empty for a platform that has no choice of devices, such as CPU and Reference."""
    is_gpu: bool = False
    precision: str = ""

    def __str__(self) -> str:
        return f"{self.name} in {self.precision} precision"


def devices_of(platform: str) -> tuple[list[Device], list[str]]:
    """The devices that a run would use on this platform, and the cause for each that is there and does not work."""
    if platform not in GPU_PLATFORMS:
        return [Device()], []
    if platform == "OpenCL":
        return [
            Device(number, each.name, each.is_gpu, properties_of(platform, number)["Precision"])
            for number, each in enumerate(opencl.best_devices())
        ], []
    devices, causes = [], list[str]()
    for number in range(_MOST_GPUS):
        try:
            devices.append(Device(number, _gpu_name(platform, number), True, "mixed"))
        except openmm.OpenMMException as error:
            if "Illegal value for DeviceIndex" in str(
                error
            ):  # this is how OpenMM 8.3 tells the number of GPUs
                break
            causes.append(" ".join(str(error).split()))
    return devices, causes


def properties_of(platform: str, device: int) -> dict[str, str]:
    """The properties of a Context on the `Device` of this number."""
    if platform == "OpenCL":
        listed = opencl.best_devices()[device]
        return {
            "OpenCLPlatformIndex": str(listed.driver),
            "DeviceIndex": str(listed.number),
            "Precision": "mixed" if listed.has_doubles else "single",
        }
    if platform in GPU_PLATFORMS:
        return {"DeviceIndex": str(device), "Precision": "mixed"}
    return {"Threads": "1"} if platform == "CPU" else {}


def missing_platforms() -> dict[str, str]:
    """For each platform that OpenMM lacks though the machine has its GPUs' driver, a clause that says why."""
    clauses = {}
    for platform, (program, package) in _VENDORS.items():
        if platform not in platform_names() and shutil.which(program):
            failures = openmm.Platform.getPluginLoadFailures()
            cause = next((each for each in failures if f"libOpenMM{platform}." in each), None)
            why = f"did not load ({cause})" if cause else f"is not installed (pip install '{package}')"
            clauses[platform] = f"OpenMM's {platform} platform {why}"
    return clauses


def _gpu_name(platform: str, device: int) -> str:
    system, chosen = openmm.System(), openmm.Platform.getPlatformByName(platform)
    system.addParticle(1)
    context = openmm.Context(system, openmm.VerletIntegrator(1), chosen, properties_of(platform, device))
    return chosen.getPropertyValue(context, "DeviceName")

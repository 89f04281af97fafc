"""Which platform, devices and workers a run gets. The GPUs here are made up, and their workers run on Reference."""

import json
import logging
from dataclasses import replace

import numpy as np
import openmm
import pytest

from neus_jax.config.builders.problem import assemble
from neus_jax.config.load import load_config
from neus_jax.engine.openmm import opencl, platforms, pool, system
from neus_jax.engine.openmm.cvs import as_variables
from neus_jax.engine.openmm.opencl import Listed
from neus_jax.engine.openmm.platforms import Device
from neus_jax.engine.openmm.worker import Worker
from neus_jax.errors import InputError
from neus_jax.systems.contexts import deserialized, energies_and_forces, with_only
from oracles import dimer
from oracles.openmm_platform import check_platform, dimer_among_solvent

ON_REFERENCE = """; from neus_jax.engine.openmm.worker import Worker; use = Worker._use
Worker._use = lambda self, platform, device: use(self, "Abacus" if device == 7 else "Reference", 0); serve"""
"""With this in their command, workers open on any platform, and fail on device 7."""


@pytest.fixture(scope="module")
def problem():
    return assemble(load_config(dimer.config(), {"system.engine": "openmm", "system.platform": None})).problem


@pytest.fixture
def machine(monkeypatch):
    def make(cores, **devices):
        monkeypatch.setattr(pool, "cpu_workers", lambda: cores)
        monkeypatch.setattr(pool, "missing_platforms", dict)
        monkeypatch.setattr(pool, "platform_names", lambda: [*devices, "Reference"])
        monkeypatch.setattr(pool, "_devices", lambda platform: (devices.get(platform, [Device()]), []))
        monkeypatch.setattr(pool, "_COMMAND", pool._COMMAND.replace("; serve", ON_REFERENCE))

    return make


def gpus(*numbers):
    return [Device(number, "H100", True, "mixed") for number in numbers]


@pytest.mark.parametrize(
    ("cores", "count", "workers"), [(64, 1, 4), (64, 2, 8), (5, 2, 4), (1, 2, 2), (3, 0, 3)]
)
def test_each_gpu_gets_up_to_four_workers_as_the_cores_allow(problem, machine, cores, count, workers):
    machine(cores, CUDA=gpus(*range(count)))
    assert problem.engine.wanted_walkers(True) == 4 * workers


def test_the_workers_are_shared_among_the_gpus_and_the_run_names_them(problem, machine, caplog):
    machine(4, OpenCL=gpus(0, 1))
    with caplog.at_level(logging.INFO, "neus_jax"), problem.engine.opened(problem, [0], False) as make_engine:
        assert [device.number for device in make_engine.args[1].devices] == [0, 1, 0, 1]
    assert "4 workers of OpenMM's OpenCL platform (2 × H100 in mixed precision)" in caplog.text


def test_a_gpu_that_fails_is_named_and_the_others_run(problem, machine):
    machine(2, CUDA=gpus(7, 1))
    with pool.Pool(problem.dynamics, problem.starts[0], [0]) as opened:
        assert (len(opened), opened.devices) == (1, gpus(1))
    (failure,) = opened.failures
    assert failure.startswith("Some workers of OpenMM's CUDA platform failed") and "Abacus" in failure


def test_opencl_on_a_cpu_is_used_only_if_asked_for(problem, machine):
    machine(1, OpenCL=[Device(0, "Xeon", False, "mixed")])
    with pool.Pool(problem.dynamics, problem.starts[0], [0]) as opened:
        assert (opened.platform, opened.failures) == (
            "Reference",
            ["OpenMM's OpenCL platform has no GPU, only Xeon"],
        )
    with pool.Pool(replace(problem.dynamics, platform="OpenCL"), problem.starts[0], [0]) as opened:
        assert (opened.platform, opened.failures) == ("OpenCL", [])


def test_opencl_takes_the_best_gpus_of_one_driver_in_the_precision_that_each_has(monkeypatch):
    listed = [
        Listed(0, 0, "CPU", False, False, True),
        Listed(0, 1, "integrated", True, False, True),
        Listed(1, 0, "first", True, True, True),
        Listed(1, 1, "second", True, True, False),
        Listed(2, 0, "first again", True, True, True),
    ]
    monkeypatch.setattr(opencl, "_listed", lambda: listed)
    assert platforms.devices_of("OpenCL")[0] == [
        Device(0, "first", True, "mixed"),
        Device(1, "second", True, "single"),
    ]
    assert platforms.properties_of("OpenCL", 1) == {
        "OpenCLPlatformIndex": "1",
        "DeviceIndex": "1",
        "Precision": "single",
    }


def test_a_busy_gpu_does_not_hide_those_after_it(monkeypatch):
    def name(platform, device):
        if device != 1:
            raise openmm.OpenMMException(
                f"Illegal value for DeviceIndex: {device}" if device else "It is busy"
            )
        return "H100"

    monkeypatch.setattr(platforms, "_gpu_name", name)
    assert platforms.devices_of("CUDA") == (gpus(1), ["It is busy"])


@pytest.mark.parametrize(
    ("failures", "message"),
    [
        ((), r"is not installed \(pip install 'neus-jax\[cuda\]'\)"),
        (("Error loading library libOpenMMCUDA.so: libcufft.so.11",), r"did not load \(.*libcufft"),
    ],
)
def test_a_machine_with_nvidias_driver_is_told_why_it_has_no_cuda_platform(monkeypatch, failures, message):
    for module in (platforms, system):
        monkeypatch.setattr(module, "platform_names", lambda: ["Reference"])
    monkeypatch.setattr(platforms.shutil, "which", lambda program: program == "nvidia-smi")
    monkeypatch.setattr(openmm.Platform, "getPluginLoadFailures", lambda: failures)
    with pytest.raises(InputError, match=f"system.platform: OpenMM's CUDA platform {message}"):
        assemble(load_config(dimer.config(), {"system.platform": "cuda"}))


def test_the_system_has_a_slanted_box_if_any_start_has(tmp_path):
    """A GPU platform refuses a slanted box in a Context that was made with a rectangular one."""
    config = dimer.config()
    config["system"]["topology"].setDefaultPeriodicBoxVectors(*np.diag(np.diag(dimer.BOX)))
    config["system"]["structure"][1][1] = [0, 0, 0.39]
    config["basins"]["B"]["start"] = tmp_path / "far.json"
    (tmp_path / "far.json").write_text(
        json.dumps(
            {"positions": [[0, 0, 0], [0, 0, 0.51]], "chains": [], "bonds": [], "box": dimer.BOX.tolist()}
        )
    )
    simulation = assemble(load_config(config, {"system.engine": "openmm"})).problem.dynamics
    box = [edge._value for edge in deserialized(simulation.system).getDefaultPeriodicBoxVectors()]
    np.testing.assert_allclose(box, dimer.BOX, atol=1e-6)


def test_contacts_far_beyond_their_cutoff_stay_within_single_precision():
    """A GPU platform evaluates the formula and its derivative in single precision, where an overflow gives NaN."""
    cv = {"contacts": ["P", "Q"], "cutoff": "0.1 nm", "power": 48}
    setup = assemble(load_config(dimer.config(), {"cvs.touch": cv})).setup
    (force,) = as_variables(setup.cvs["touch"], setup.system.molecule)[1].values()
    position = np.concatenate([[[0, 0, 0], [0.9, 0, 0]], dimer.BOX])
    ((energy, _),) = energies_and_forces(with_only(force, setup.system.molecule.masses), [position])
    assert np.finfo(np.float32).tiny < energy**2 < 1e-20


@pytest.mark.parametrize(("has_cutoff", "expected"), [(False, "Reference"), (True, "CPU")])
def test_reference_is_not_chosen_for_a_cutoff_in_a_slanted_box(problem, monkeypatch, has_cutoff, expected):
    """It misses some of the pairs there."""
    config = dimer_among_solvent(None) if has_cutoff else dimer.config()
    serialised = openmm.XmlSerializer.serialize(config["system"]["topology"])
    worker, speeds = Worker(), iter([1, 2])
    monkeypatch.setattr(worker, "speed", lambda *_: next(speeds))
    worker.open(replace(problem.dynamics, system=serialised), "CPU", 0, 1)
    assert worker.quickest(problem.starts[0]) == expected


@pytest.mark.long
def test_the_check_of_a_platform_passes_and_is_plain_data(tmp_path):
    found = json.loads(json.dumps(check_platform(tmp_path)))
    assert found["passed"] and 0 < found["force_error"] < 1e-3 and found["workers"] >= 1

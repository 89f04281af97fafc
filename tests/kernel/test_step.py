"""The whole kernel against the jax-md step, on this processor and as a GPU would get it."""

import re
from dataclasses import replace

import jax
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax.extend.mlir import ir

from neus_jax.kernel import noise, trial
from neus_jax.kernel.cpu import optimized
from neus_jax.kernel.trial import try_kernel
from neus_jax.systems.molecule import Terms
from tests.dynamics.batches import copies, lane_keys
from tests.kernel.programs import MOLECULE, stepper

KT, START = 2.5, np.float32(MOLECULE.positions)


@pytest.fixture(scope="module")
def state():
    return jax.jit(stepper().by_jax_md(KT, 10).start)(lane_keys(21), copies(START, 21))


def advanced(made, state, lanes=slice(None)):
    chosen = jax.tree.map(lambda array: array[..., lanes], (lane_keys(21, 1), state))
    return jax.device_get(jax.jit(made.by_kernel(KT, 10).advance)(*chosen))


@pytest.mark.parametrize("inertial", [True, False], ids=["langevin", "brownian"])
def test_it_follows_the_jax_md_step(inertial):
    assert try_kernel(stepper(inertial), KT, START).fault is None


def test_a_walker_goes_the_same_way_in_any_lane_and_at_any_width(state):
    own = stepper()
    whole = advanced(own, state)
    for name, array in advanced(own, state, np.array([20, 3, 9])).items():
        np.testing.assert_array_equal(array, whole[name][..., [20, 3, 9]])
    for width in (1, 4, 16):
        np.testing.assert_allclose(
            advanced(stepper(width=width), state)["position"], whole["position"], atol=2e-6
        )


def test_a_walker_that_blows_up_is_seen_and_harms_no_other(state):
    broken = state | {"position": state["position"].at[1, 0, 2].set(np.nan)}
    health = stepper().by_kernel(KT, 10).health(advanced(stepper(), broken))
    assert np.flatnonzero(health).tolist() == [2]


def test_the_trial_finds_a_wrong_force_and_a_wrong_noise(monkeypatch):
    torsions = Terms(MOLECULE.terms["torsions"].atoms, np.array([[3, 2.0, -0.5]]))
    wrong = replace(stepper(), molecule=replace(MOLECULE, terms=MOLECULE.terms | {"torsions": torsions}))
    assert "differs from the jax-md step's" in try_kernel(wrong, KT, START).fault
    log = noise.log
    monkeypatch.setattr(noise, "log", lambda x: 2 * log(x))
    assert "its noise has" in try_kernel(stepper(), KT, START).fault


def test_a_verdict_is_made_once(monkeypatch):
    first = try_kernel(stepper(), KT, START)
    monkeypatch.setattr(trial, "disagreement", lambda *_: pytest.fail("tried again"))
    assert try_kernel(stepper(), KT, START) == first


def test_another_device_is_refused_by_name():
    assert "not on tpu" in try_kernel(stepper(platform="tpu"), KT, START).fault


def test_sixteen_lanes_fill_the_registers_of_avx_512():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("x86_64-unknown-linux-gnu").create_target_machine(
        "skylake-avx512", opt=3
    )
    assembly = machine.emit_assembly(optimized(stepper(width=16).compiled[0].source, machine))
    products = re.findall(r"vfmadd\w+ps\t.*%([xyz])mm\d+\n", assembly)
    assert len(products) > 100 and set(products) == {"z"}


def test_for_cuda_a_frame_is_one_launch_of_ptx_that_calls_nothing(state):
    made = stepper(platform="cuda")
    lowered = jax.export.export(
        jax.jit(made.by_kernel(KT, 10).advance),
        platforms=["cuda"],
        disabled_checks=[jax.export.DisabledSafetyCheck.custom_call("__gpu$xla.gpu.ptx")],
    )(lane_keys(21), state).mlir_module()
    assert lowered.count("custom_call") == 1 and "stablehlo.while" not in lowered
    ptx = made.compiled[0].ptx()
    assert "call" not in ptx and ".f64" not in ptx and "atom." not in ptx

    with ir.Context():
        (text,) = re.findall(r'backend_config = ("(?:[^"\\]|\\.)*")', lowered)
        settings = ir.DictAttr(ir.Attribute.parse(ir.StringAttr(ir.Attribute.parse(text)).value))
        assert ir.StringAttr(settings["kernel_data"]).value == ptx
        assert f".entry {ir.StringAttr(settings['name']).value}(" in ptx
        assert ir.IntegerAttr(ir.ArrayAttr(settings["output_indices"])[2]).value + 1 == ptx.count(
            ".param .u64"
        )

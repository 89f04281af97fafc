"""Compiling a kernel of width 1 to PTX for an NVIDIA GPU, where XLA launches it with one walker in each thread."""

from collections.abc import Sequence
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from neus_jax.kernel.code import FUNCTION, POINTER, SIZE, WARP, WORD, Program, offset
from neus_jax.kernel.cpu import cache_name, optimized
from neus_jax.kernel.values import call
from neus_jax.storage.cache import cached

_ENTRY = "walkers"
_ARCHITECTURE = "sm_70"
"""The oldest GPU architecture that is supported. The driver compiles its PTX for any later one."""
_TARGET = "__gpu$xla.gpu.ptx"
"""The name of XLA's custom call for PTX. `xla/service/gpu/kernel_call.cc` parses its settings, an MLIR dictionary."""


class CudaKernel:
    """The kernel on a GPU. A block is one warp, so that a narrow batch spreads over many multiprocessors.

    Its working memory is one of XLA's buffers. The driver would reserve local memory for all the threads that the GPU
    can hold, however few run.
    """

    lanes_at_once = WARP

    def __init__(self, program: Program) -> None:
        self._constants, self._block_bytes = program.constants, program.scratch
        _add_entry(program)
        self.source = str(program.module)

    def ptx(self) -> str:
        def compiled() -> bytes:
            llvm.initialize_all_targets()
            llvm.initialize_all_asmprinters()
            target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
            machine = target.create_target_machine(_ARCHITECTURE, opt=3, codemodel="default")
            return machine.emit_assembly(optimized(self.source, machine)).encode()

        return cached(f"{cache_name(_ARCHITECTURE, self.source)}.ptx", compiled).decode()

    def __call__(self, operands: Sequence[Any], results: Sequence[Any]) -> Sequence[Any]:
        text = self.ptx().translate({ord(char): f"\\{ord(char):02X}" for char in '\\"\n\t'})
        blocks, first = results[0].shape[-1] // WARP, 1 + len(operands)
        results = (*results, jax.ShapeDtypeStruct((blocks, self._block_bytes // 4), np.float32))
        settings = (
            f'{{name = "{_ENTRY}", kernel_type = "ptx", kernel_data = "{text}", grid_x = {blocks}, grid_y = 1, '
            f"grid_z = 1, block_x = {WARP}, block_y = 1, block_z = 1, shared_mem_bytes = 0, "
            f"output_indices = {list(range(first, first + len(results)))}}}"
        )
        launch = jax.ffi.ffi_call(_TARGET, results, custom_call_api_version=2, legacy_backend_config=settings)
        return launch(self._constants, *operands)[:-1]


def _add_entry(program: Program) -> None:
    signature = ir.FunctionType(ir.VoidType(), [POINTER] * (2 + program.buffers))
    function = ir.Function(program.module, signature, _ENTRY)
    function.calling_convention = "ptx_kernel"
    for pointer in function.args:
        pointer.add_attribute("noalias")
    builder = ir.IRBuilder(function.append_basic_block())
    thread, block, blocks = (
        builder.zext(call(builder, f"llvm.nvvm.read.ptx.sreg.{name}.x", WORD, []), SIZE)
        for name in ("tid", "ctaid", "nctaid")
    )
    lane, lanes = builder.add(builder.mul(block, SIZE(WARP)), thread), builder.mul(blocks, SIZE(WARP))
    *buffers, scratch = function.args
    own = builder.add(builder.mul(block, SIZE(program.scratch)), builder.mul(thread, SIZE(4)))
    builder.call(program.module.globals[FUNCTION], [*buffers, offset(builder, scratch, own), lane, lanes])
    builder.ret_void()

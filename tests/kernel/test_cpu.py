"""What the kernel assumes of XLA's foreign function interface, against jaxlib's own header."""

import shutil
import subprocess

import jax
import numpy as np
import pytest

from neus_jax.kernel import cpu
from neus_jax.kernel.trial import try_kernel
from tests.kernel.programs import MOLECULE, stepper

OFFSETS = {
    "offsetof(XLA_FFI_CallFrame, extension_start)": cpu._EXTENSION,
    "offsetof(XLA_FFI_CallFrame, args.args)": cpu._ARGUMENTS,
    "offsetof(XLA_FFI_CallFrame, rets.rets)": cpu._RESULTS,
    "offsetof(XLA_FFI_Buffer, data)": cpu._DATA,
    "offsetof(XLA_FFI_Buffer, rank)": cpu._RANK,
    "offsetof(XLA_FFI_Buffer, dims)": cpu._DIMENSIONS,
    "offsetof(XLA_FFI_Metadata_Extension, extension_base.type)": cpu._EXTENSION_TYPE,
    "offsetof(XLA_FFI_Metadata_Extension, metadata)": cpu._METADATA,
    "XLA_FFI_Extension_Metadata": cpu._IS_METADATA,
} | {
    f"offsetof(XLA_FFI_Metadata, {name})": place
    for name, place in zip(
        [
            *(
                f"api_version.{x}"
                for x in ("struct_size", "extension_start", "major_version", "minor_version")
            ),
            "traits",
        ],
        cpu._METADATA_FIELDS,
        strict=True,
    )
}


@pytest.mark.skipif(not shutil.which("c++"), reason="a C++ compiler must read the header")
def test_the_byte_offsets_are_those_of_the_header():
    lines = ['#include "xla/ffi/api/c_api.h"', *(f"static_assert({x} == {n});" for x, n in OFFSETS.items())]
    command = ["c++", "-std=c++17", "-fsyntax-only", f"-I{jax.ffi.include_dir()}", "-xc++", "-"]
    done = subprocess.run(command, input="\n".join(lines), text=True, capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("version", "fault"),
    [((1, 3), "version 1.3"), ((0, 2), "version 0.2"), (None, "does not say which version")],
)
def test_an_interface_of_another_version_is_not_used(version, fault, tmp_path, monkeypatch):
    if version:
        (header := tmp_path / "xla/ffi/api/c_api.h").parent.mkdir(parents=True)
        header.write_text("#define XLA_FFI_API_MAJOR {}\n#define XLA_FFI_API_MINOR {}\n".format(*version))
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    cpu.require_known_interface.cache_clear()  # a refusal is not remembered
    assert fault in try_kernel(stepper(), 2.5, np.float32(MOLECULE.positions)).fault

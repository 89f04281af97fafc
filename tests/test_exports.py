"""The public names, which load on first use."""

import pytest

import neus_jax

RELEASED = {
    *("Estimate", "Progress", "Results", "InputError", "NeusError", "RunError", "StoppedEarly"),
    *("analyze", "check", "examples", "fit", "import_segments", "import_westpa", "init", "load_committor"),
    *("run", "shoot", "status", "sweep"),
}


def test_every_released_name_is_listed_and_is_the_function_or_class_of_that_name():
    assert RELEASED <= set(neus_jax.__all__) == set(dir(neus_jax))
    assert [getattr(neus_jax, name).__name__ for name in neus_jax.__all__] == neus_jax.__all__
    with pytest.raises(AttributeError, match="analyse"):
        _ = neus_jax.analyse

"""The kernel's normal numbers: xoshiro128+ (Blackman and Vigna 2021) and the Box–Muller transform.

Threefry seeds the generator from each frame's key, so a frame's noise still depends on that key alone. Threefry for
every number, as in the jax-md step, would cost as much as a small molecule's forces.
"""

from dataclasses import replace

import numpy as np

from neus_jax.dynamics.noise import threefry
from neus_jax.dynamics.rows import sine_and_cosine
from neus_jax.kernel.code import Array, Emitter
from neus_jax.kernel.functions import log
from neus_jax.kernel.tracing import inline
from neus_jax.kernel.values import FLOAT, INT, UINT, Value


class Noise:
    def __init__(self, code: Emitter, key: np.ndarray, atoms: int) -> None:
        """`key` holds the two words of each lane's key."""
        self._code, self._pairs = code, -(-3 * atoms // 2)
        words = inline(code, lambda key: threefry(key, np.arange(2, dtype=np.uint32), 0), key, kinds=UINT)
        self._state, self._normals = code.variable(np.concatenate(words), UINT), code.array(self._pairs, 2)

    def draw(self) -> Array:
        """Draw three standard normal numbers for each atom."""
        # The work is split into two loops, because a processor pipelines short loop bodies better than long ones.
        with self._code.loop(self._pairs) as row:
            uniform = ((self._bits() >> 1).astype(INT).astype(FLOAT) + 0.5) * 2.0**-31
            squared = -2 * log(uniform)
            self._normals[row] = squared, self._bits().astype(INT).astype(FLOAT) * (np.pi * 2.0**-31)
        with self._code.loop(self._pairs) as row:
            squared, angle = self._normals[row]
            radius = squared.sqrt()
            self._normals[row] = [radius * factor for factor in sine_and_cosine(angle)]
        return replace(self._normals, columns=3)

    def _bits(self) -> Value:
        a, b, c, d = self._state[0]
        mixed_c, mixed_d = c ^ a, d ^ b
        self._state[0] = a ^ mixed_d, b ^ mixed_c, mixed_c ^ (b << 9), (mixed_d << 11) | (mixed_d >> 21)
        return a + d

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from neus_jax.storage.numbering import Numbering


@given(arrays(int, st.tuples(st.integers(1, 5), st.integers(1, 4)), elements=st.integers(1, 6)))
def test_rows_count_by_iteration_and_then_by_part(counts):
    owner = np.concatenate([np.repeat(np.arange(len(row)), row) for row in counts])
    numbering = Numbering(np.pad(counts.T.cumsum(axis=1), [(0, 0), (1, 0)]))
    found = list(numbering.in_parts(np.arange(len(owner))))
    assert len(found) == counts.shape[1]
    for part, held, own in found:
        assert np.array_equal(held, owner == part)
        assert np.array_equal(own, np.arange(held.sum()))
        assert numbering.in_run(part, np.append(own, -1)).tolist() == [*np.flatnonzero(held), -1]

import pytest

from neus_jax.analysis.frames import broadcast


def test_each_consumer_gets_every_block_in_order_with_one_block_read_ahead_at_most():
    seen = [[], [], []]

    def blocks():
        for number in range(200):
            assert min(map(len, seen)) >= number - 1
            yield number

    broadcast(blocks(), [each.append for each in seen])
    assert seen == [list(range(200))] * 3


@pytest.mark.parametrize("blocks", [[0, 1], [1, 0]])
def test_a_consumers_error_reaches_the_caller(blocks):
    with pytest.raises(ZeroDivisionError):
        broadcast(blocks, [lambda number: 1 / number])

import numpy as np
import pytest

from rieaa._files.layouts import Shape


@pytest.mark.parametrize(
    "wrong",
    [
        np.ones((2, 3)),
        np.ones((1, 3, 3)),
        np.ones((2, 3, 4)),
        np.zeros((2, 3, 3)),
        np.full((2, 3, 3), np.inf),
        np.ones((2, 3, 3), dtype=np.float16),
        np.ones((2, 3, 3), dtype=complex),
        np.ones((2, 3, 3)).tolist(),
    ],
    ids=["axes", "fixed length", "named length", "zero", "infinite", "half", "complex", "list"],
)
def test_a_shape_refuses_each_kind_of_misfit(wrong):
    shape = Shape(2, "rank", "rank", positive=True)
    assert shape.accepts(np.ones((2, 3, 3)), {})
    assert not shape.accepts(wrong, {})


def test_the_first_array_settles_the_length_of_a_named_axis():
    lengths = {}
    assert Shape("rank").accepts(np.ones(3), lengths)
    assert not Shape("rank").accepts(np.ones(4), lengths)

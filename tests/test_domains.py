import jax
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.domains import Points


def test_coordinate_k_is_array_axis_k():
    grid = jf.Grid((3, 4), spacing=(2, 0.5), origin=(-1, 10))
    np.testing.assert_array_equal(grid.points()[2, 3], [3, 11.5])
    assert jax.jit(lambda grid: grid.size)(grid) == 12


def test_equal_point_sets_are_interchangeable():
    points = np.arange(6.0).reshape(3, 2)
    assert len({Points(points), Points(points.copy()), Points(points + 1e-12)}) == 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (((0, 4),), ValueError, "shape.*at least 1"),
        (((),), ValueError, "1, 2 or 3 sizes"),
        (((4.5, 4),), TypeError, "integer"),
        (((4, 4), 0), ValueError, "spacing"),
        (((4, 4), (1, 2, 3)), ValueError, "one for each of 2 axes"),
        (((4, 4), 1, np.nan), ValueError, "origin must be finite"),
        (((10**7, 10**7),), ValueError, "past the limit"),
    ],
)
def test_bad_grids_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        jf.Grid(*arguments)

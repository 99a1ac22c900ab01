import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxfields as jf
from jaxfields import plot


@pytest.fixture
def ax():
    return Figure().subplots()


def test_an_image_is_shown_as_imshow_does_in_physical_units(ax):
    assert plot.field(np.arange(12).reshape(3, 4), spacing=(2, 1), ax=ax) is ax
    assert tuple(ax.images[0].get_extent()) == (-0.5, 3.5, 5, -1)


def test_a_function_of_angle_is_drawn_against_degrees(ax):
    assert plot.angle_function(jf.Elementary(0.3, np.pi / 4, 0.2, 3.0), "topothesy", ax=ax) is ax
    degrees, values = ax.lines[0].get_data()
    assert (values.max(), degrees[values > 0].mean()) == (9, 45)


def test_a_variogram_marks_four_directions(ax):
    observed = jf.empirical_variogram(np.random.default_rng(0).normal(size=(24, 20)), spacing=(1, 3**0.5))
    assert plot.variogram(observed, ax=ax) is ax
    assert ax.get_legend_handles_labels()[1] == [f"lag at {angle}°" for angle in (0, 60, 90, -60)]

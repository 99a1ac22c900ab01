import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxfields.plot.local import hurst_map, orientation


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def test_strokes_follow_the_stripes_as_shown(ax):
    i, j = np.mgrid[:64, :64]
    assert orientation(np.sin(0.5 * (i * np.cos(0.3) + j * np.sin(0.3))), strokes=5, ax=ax) is ax
    start, end = ax.collections[0].get_segments()[12]
    across, down = end - start
    assert abs(down * np.cos(0.3) + across * np.sin(0.3)) < 0.02 * np.hypot(across, down)


def test_strokes_skip_missing_angles_and_the_image_has_its_physical_size(ax):
    angle = np.zeros((20, 40))
    angle[:, 20:] = np.nan
    orientation(np.random.default_rng(0).normal(size=(20, 40)), angle, spacing=(2, 1), strokes=4, ax=ax)
    assert len(ax.collections[0].get_segments()) == 8
    assert (*ax.get_xlim(), *ax.get_ylim()) == (-0.5, 39.5, 39, -1)


def test_hurst_map_marks_values_off_its_scale(ax):
    assert hurst_map([[0.5, 1.2], [np.nan, 0.1]], ax=ax).images[0].colorbar.extend == "max"


def test_hurst_curve(ax):
    np.testing.assert_array_equal(hurst_map([0.2, 0.4], spacing=3, ax=ax).lines[0].get_xydata(), [[0, 0.2], [3, 0.4]])


def test_errors(ax):
    with pytest.raises(ValueError, match="angle must be a number, or have the image's shape"):
        orientation(np.eye(9), np.zeros(9), ax=ax)
    with pytest.raises(ValueError, match="hurst must have shape"):
        hurst_map(0.5, ax=ax)

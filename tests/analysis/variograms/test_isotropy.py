import numpy as np
import pytest
import scipy.ndimage
import scipy.stats

import jaxfields as jf
from tests.analysis.fields import exact_surfaces, surface


def rejections(images):
    return sum(jf.isotropy_test(image).p_value < 0.05 for image in images)


@pytest.mark.thorough
def test_its_size_is_five_percent_even_with_blur_and_tilt():
    images = np.array(list(exact_surfaces(0, 0.75, 150)))
    blurred = scipy.ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(150, 128, 128)), (0, 1.5, 1.5), mode="wrap"
    )
    count = rejections(images + np.arange(128)) + rejections(blurred)
    assert scipy.stats.binomtest(count, 300, 0.05).pvalue > 1e-3


def test_it_finds_a_mild_anisotropy():
    assert rejections(surface(seed, stretch=1.2, angle=np.pi / 4) for seed in range(20)) >= 17


def test_it_needs_directions():
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match="give directions"):
        jf.isotropy_test(jf.empirical_variogram(random.normal(size=200), points=random.random((200, 2))))
    with pytest.raises(ValueError, match="2-D"):
        jf.isotropy_test(random.normal(size=200))

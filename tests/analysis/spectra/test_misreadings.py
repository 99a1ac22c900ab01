import numpy as np
import pytest

import jaxfields as jf
from jaxfields.numerics.notices import FieldWarning

PATHS = np.random.default_rng(0).normal(size=(100, 256)).cumsum(1)


def test_a_batch_of_paths_is_not_silently_taken_for_an_image():
    with pytest.warns(FieldWarning) as caught:
        jf.power_spectrum(PATHS)
    assert [warning.message.kind for warning in caught] == ["looks-like-stack"]
    assert jf.power_spectrum(PATHS, ndim=1).frequencies.shape[1] == 1


def test_edges_that_do_not_join_are_noticed_and_those_that_do_are_not():
    with pytest.warns(FieldWarning) as caught:
        jf.power_spectrum(PATHS, ndim=1, periodic=True)
    assert [warning.message.kind for warning in caught] == ["not-periodic"]
    for bridge in PATHS - PATHS[:, -1:] * np.arange(1, 257) / 256:  # any warning is an error
        jf.power_spectrum(bridge, periodic=True)

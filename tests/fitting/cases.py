"""What the tests of `fit` share."""

import copy
import pickle

import jax
import numpy as np
import pytest

import jaxfields as jf

KEY = jax.random.key(0)
THETA = np.linspace(-np.pi / 2, np.pi / 2, 36, endpoint=False)
START = jf.AFBF(jf.Fourier(0.5, [0.0]), jf.Fourier(1.0, [0.0]))
PLANE = np.stack(np.mgrid[0:7, -6:7], axis=-1).reshape(-1, 2)[7:] * 1.0


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def assert_survives_copying(result):
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert repr(twin) == repr(result)
        jax.tree.map(np.testing.assert_array_equal, twin, result)

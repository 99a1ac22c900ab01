import copy
import pickle

import equinox as eqx
import numpy as np
import pytest

from jaxfields.numerics.functions import ANGLES, UserFunction


class Cosine(eqx.Module):
    height: np.ndarray

    def __call__(self, theta):
        return 0.5 + self.height * np.cos(2 * theta)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda tree: pickle.loads(pickle.dumps(tree))])
def test_a_function_that_is_an_equinox_module_survives_copying(duplicate):
    function = duplicate(UserFunction(Cosine(np.array(0.2)), ANGLES))
    assert (function(0.0), function.arrays) == (0.7, [0.2])

import jax
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.numerics.notices import FieldWarning


def steps(level, scale):
    """Of a profile with steps of 1 nm, in metres."""
    model = jf.Spectral(lambda xi: level * (1 + (8e-9 * xi[..., 0]) ** 2) ** -1.3, scale, ndim=1)
    return np.diff(jf.sample(jax.random.key(0), model, jf.plan(model, jf.Grid(64, 1e-9), periodic=True)) * 1e14).std()


def test_a_density_that_underflows_is_stated_and_the_advice_mends_it():
    with pytest.warns(FieldWarning, match="into scale") as caught:
        faint = steps(1e-36, 1.0)
    assert caught[0].message.kind == "precision"
    assert faint < 0.9 * steps(1.0, 1e-18)


@pytest.mark.parametrize("scale", [1e-42, 1e42])
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_parameter_that_float32_cannot_hold_is_refused(scale):
    with pytest.raises(ValueError, match="range of float32"):
        jf.sample(jax.random.key(0), jf.FBF(0.5, scale), jf.Grid(32, 0.5))


def test_a_density_that_was_pushed_below_zero_is_refused_with_a_plan_too():
    model = jf.Spectral(jax.tree_util.Partial(lambda level, xi: level / (1 + xi[..., 0] ** 2), np.array(3.0)), ndim=1)
    plan = jf.plan(model, jf.Grid(64), periodic=True)
    with pytest.raises(ValueError, match="negative"):
        jf.sample(jax.random.key(0), jax.tree.map(lambda leaf: -leaf if leaf == 3 else leaf, model), plan)

"""Second derivatives, pickling and copying, through each approximate sampler."""

import copy
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf

KEY, GRID = jax.random.key(0), jf.Grid((4, 4), 1 / 3)
RAMP, POINTS = np.linspace(-0.1, 0.1, 16).reshape(4, 4), np.random.default_rng(0).random((5, 2))
COARSE = {"precision": 0.4}
CASES = {
    "spectral": (lambda h: jf.AFBF(jf.Fourier(h, [0.1])), GRID, {"method": "spectral"}),
    "bands": (lambda h: jf.AFBF(jf.Fourier(h, [0.1])), GRID, COARSE),
    "narrow cone": (lambda h: jf.Elementary(h, 0.3, 0.2), GRID, {"tolerance": 0.1}),
    "handover": (lambda h: jf.Elementary(h, 0.3, 0.45), GRID, {"tolerance": 0.1}),
    "points": (jf.FBF, POINTS, COARSE),
    "volume": (jf.FBF, jf.Grid((2, 2, 2)), COARSE),
    "MBF": (lambda h: jf.MBF(h + RAMP[0]), jf.Grid(4), {"method": "circulant"}),
    "LAFBF": (lambda h: jf.LAFBF(h + RAMP, RAMP, 0.5), GRID, COARSE),
    "GAFBF": (lambda h: jf.GAFBF(h, 1 + RAMP), GRID, COARSE),
    "Warped": (lambda h: jf.Warped.conformal(jf.FBF(h), [0.0, 0.5, 0.0]), GRID, COARSE),
    "kriging": (lambda h: jf.MBF(h + RAMP[0]), jf.Grid(4), {"method": "kriging"}),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_models_and_plans_are_pickled_and_copied(name):
    make, where, options = CASES[name]
    pair = make(0.4), jf.plan(make(0.4), where, **options)
    for twin in (pickle.loads(pickle.dumps(pair)), copy.deepcopy(pair)):
        chex.assert_trees_all_equal(twin, pair)
        assert repr(twin) == repr(pair)
        assert twin[1].tolerance == pair[1].tolerance


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [name if name == "MBF" else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_forward_and_second_derivatives_match_differences(name, float64):
    make, where, options = CASES[name]
    plan = jf.plan(make(0.4), where, **options)

    def slope(hurst):
        value, slope = jax.value_and_grad(lambda hurst: jnp.sin(jf.sample(KEY, make(hurst), plan)).sum())(hurst)
        return jnp.stack([value, slope])

    # Forward over reverse is how `jax.hessian` works. One program gives all four numbers.
    both = jax.jit(lambda hurst: jax.jvp(slope, (hurst,), (1.0,)))
    differences = (both(0.4 + 1e-5)[0] - both(0.4 - 1e-5)[0]) / 2e-5
    # Levels of H move with the map, and the derivative leaves out what that does to the interpolation's error.
    np.testing.assert_allclose(both(0.4)[1], differences, rtol=1e-2 if name == "LAFBF" else 5e-3)

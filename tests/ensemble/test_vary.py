import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import zarr

import jaxfields as jf
from jaxfields.ensemble.generator import make_generator
from jaxfields.numerics.notices import FieldWarning, Refusal
from jaxfields.samplers.ranges import as_prior

KEY, PATH = jax.random.key(3), jf.Grid(32, 0.5)


def peaked(sharpness, hurst=0.5):
    return jf.AFBF(hurst, jf.Exp(jf.Fourier(-sharpness, cos=[sharpness])))


@pytest.mark.thorough
@pytest.mark.parametrize("vary", [{"length": (2, 16)}, lambda key: {"scale": 1 + jax.random.uniform(key)}])
def test_the_plan_serves_a_long_covariance(vary):
    batch = next(jf.batches(KEY, jf.Gaussian(16.0), jf.Grid((32, 32)), 8, n=8, vary=vary))
    assert np.isfinite(batch.fields).all()


def test_a_plan_that_falls_short_of_the_ranges_is_refused():
    plan = jf.plan(jf.Gaussian(2.0), jf.Grid((32, 32)))
    with pytest.raises(ValueError, match="build a plan for the longest"):
        jf.batches(KEY, jf.Gaussian(2.0), plan, 8, vary={"length": (2, 16)})


def middling(key):
    return {"hurst": jax.random.uniform(key, minval=0.4, maxval=0.6)}


@pytest.mark.slow
@pytest.mark.parametrize("vary", [{"hurst": (0.4, 0.6)}, middling])
def test_a_peaked_topothesy_keeps_its_tolerance(vary):
    plan = make_generator(KEY, peaked(100.0), jf.Grid((48, 48)), vary).plan
    assert max(jf.variogram_error(peaked(100.0, hurst), plan).max for hurst in (0.42, 0.53, 0.59)) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("half_width", [0.03, 0.3])
def test_a_turning_cone_keeps_its_tolerance(half_width):
    plan = make_generator(KEY, jf.Elementary(0.5, 0.0, half_width), jf.Grid((48, 48)), {"angle": (-1.5, 1.5)}).plan
    errors = [
        jf.variogram_error(jf.Elementary(0.5, angle, half_width), plan).max for angle in np.linspace(-1.4, 1.3, 9)
    ]
    assert max(errors) < 5e-3


@pytest.mark.thorough
def test_the_miss_of_a_given_plan_is_stated():
    plan = jf.plan(peaked(0.1), jf.Grid((48, 48)))
    vary = {"topothesy.log.cos": (0.1, 60.0)}
    with pytest.warns(FieldWarning, match="cos = .60") as caught:
        jf.batches(KEY, peaked(0.1), plan, 4, vary=vary)
    assert [warning.message.kind for warning in caught] == ["tolerance"]


@pytest.mark.parametrize(
    ("model", "vary"),
    [
        (jf.OperatorScaling((0.3, 0.4), 0.5), {"hurst": (0.2, 0.6), "power": (0.3, 0.9)}),
        (jf.AFBF(jf.Fourier(0.5, cos=[0.1])), {"hurst.mean": (0.2, 0.8), "hurst.cos": (-0.3, 0.0)}),
        (jf.FBF(0.5), {"scale": (-1.0, 1.0)}),
    ],
)
def test_ranges_with_any_corner_out_of_range_are_refused_at_once(model, vary):
    with pytest.raises(Refusal) as caught:
        jf.batches(KEY, model, jf.Grid((8, 8)), 4, vary=vary)
    assert caught.value.kind == "out-of-range"


def test_an_end_that_the_model_forbids_is_never_drawn():
    drawn = jax.vmap(as_prior(jf.FBF(0.5), {"hurst": (0, 1)}))(jax.random.split(KEY, 100_000))["hurst"]
    np.testing.assert_allclose([drawn.min(), 1 - drawn.max()], 1e-4, rtol=0.01)


@pytest.mark.thorough
def test_a_function_is_refused_at_its_first_bad_value_and_no_sooner(tmp_path):
    def prior(key):
        return {"hurst": jax.random.uniform(key, minval=0.1, maxval=1.2)}

    good = 0
    with pytest.raises(Refusal, match="out of range") as caught:  # noqa: PT012
        for batch in jf.batches(KEY, jf.FBF(0.5), PATH, 1, n=200, vary=prior):
            assert np.isfinite(batch.fields).all()
            good += 1
    assert f"field {good}," in str(caught.value)
    jf.write_ensemble(tmp_path / "out.zarr", jf.FBF(0.5), PATH, good, seed=3, vary=prior, chunk_size=64)
    with pytest.raises(Refusal, match=f"field {good},"):
        jf.write_ensemble(tmp_path / "out.zarr", jf.FBF(0.5), PATH, good + 1, seed=3, vary=prior, chunk_size=64)


@pytest.mark.thorough
def test_a_rare_draw_beyond_the_shared_plan_gets_its_own():
    def uniform(key):
        return {"length": jax.random.uniform(key, minval=1.0, maxval=2.0)}

    rare = next(jf.batches(KEY, jf.Gaussian(1.0), PATH, 4, vary=uniform)).parameters["length"][2]

    def prior(key):
        length = uniform(key)["length"]
        return {"length": jnp.where(length == rare, 20.0, length)}

    batch = next(jf.batches(KEY, jf.Gaussian(1.0), PATH, 4, vary=prior))
    assert batch.parameters["length"][2] == 20
    np.testing.assert_allclose(batch.fields[2], jf.sample(KEY, jf.Gaussian(20.0), PATH, n=3)[2], atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("periodic", [pytest.param(False, marks=pytest.mark.slow), True])
def test_self_affine_surfaces_have_the_steps_of_their_own_parameters(periodic, tmp_path):
    model, grid = jf.SelfAffine(0.8, roll_off=16.0, blur=1.0), jf.Grid((48, 48))
    vary = {"hurst": (0.2, 0.9), "roll_off": (8.0, 200.0), "blur": (0.0, 2.0)}
    where = jf.plan(model, grid, periodic=True) if periodic else grid
    jf.write_ensemble(tmp_path / "out.zarr", model, where, 64, vary=vary, chunk_size=64)
    stored = zarr.open_group(tmp_path / "out.zarr")
    assert (stored.attrs.get("periodic", False), "spectral" in stored.attrs["stream"]) == (periodic, True)

    def second_differences(hurst, roll_off, blur):
        near, far = jf.SelfAffine(hurst, roll_off=roll_off, blur=blur).variogram([[0.0, 1.0], [0.0, 2.0]])
        return 8 * near - 2 * far

    # A tile's second differences are as small across its seam as anywhere.
    fields = np.roll(stored["field"][:], 24 * periodic, axis=2)
    expected = jax.vmap(second_differences)(*(stored[name][:] for name in vary))
    ratios = np.mean(np.diff(fields, 2) ** 2, axis=(1, 2)) / expected
    assert abs(ratios.mean() - 1) < 4 * scipy.stats.sem(ratios) < 0.05


@pytest.mark.parametrize("vary", [None, {"scale": (1.0, 2.0)}])
def test_parameters_that_were_pushed_out_of_range_are_refused_at_once(vary):
    with pytest.raises(ValueError, match="hurst"):
        jf.batches(KEY, jax.tree.map(lambda leaf: leaf + 0.3, jf.FBF(0.9)), PATH, 4, vary=vary)


@pytest.mark.parametrize("vary", [None, {"hurst": (0.5, 0.95)}])
def test_a_level_that_float32_cannot_hold_is_stated(vary):
    with pytest.warns(FieldWarning) as caught:
        jf.batches(KEY, jf.FBF(0.95), jf.Grid(32, 0.1, origin=4e6), 4, vary=vary)
    assert [(warning.message.kind, warning.filename) for warning in caught] == [("precision", __file__)]


@pytest.mark.slow
@pytest.mark.parametrize("vary", [None, {"scale": (1.0, 2.0)}])
def test_the_miss_of_a_local_model_is_stated(vary):
    line = jf.Grid(24, 1 / 23)
    with pytest.warns(FieldWarning) as caught:
        jf.batches(KEY, jf.MBF(np.linspace(0.2, 0.8, 24), grid=line), line, 4, vary=vary)
    assert [warning.message.kind for warning in caught] == ["tolerance"]

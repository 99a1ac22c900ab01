import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxfields as jf
from jaxfields.numerics.notices import Refusal
from tests.fitting import exact
from tests.laws import assert_gradient_matches_differences, lapack_ranks

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.random((700, 2)) * [3, 2] + 4e6  # map coordinates


def fbf_data(shape, hurst=0.7, spacing=1.0, count=1, missing=0.0, seed=0):
    """Values ``(count, n)`` and their sites: those of a grid, or else some of `POINTS`."""
    points = exact.sites(shape, spacing) if isinstance(shape, tuple) else POINTS[:shape]
    values = exact.draws(seed, points, exact.fbf_covariance(points, hurst), count) + 100
    values[np.random.default_rng(seed).random(values.shape) < missing] = np.nan
    return values, points


def summary(values, points, shape, spacing=1.0, **options):
    if isinstance(shape, tuple):
        return jf.likelihood(values.reshape(-1, *shape), spacing, ndim=len(shape), **options)
    return jf.likelihood(values, points=points, **options)


def truth(values, points, hurst=0.6, scale=1.3, nugget=0.0, degree=0):
    covariance = exact.fbf_covariance(points, hurst, scale) + nugget * np.eye(len(points))
    return sum(exact.restricted_log_likelihood(each, points, covariance, degree) for each in values)


LAYOUTS = [
    ((60,), 0.5, 1, 0.1),
    ((9, 7), (1.0, 2.5), 2, 0.0),
    ((9, 7), 1e-9, 3, 0.2),
    ((4, 5, 3), 1.0, 1, 0.0),
    (50, 1.0, 2, 0.1),
]


@pytest.mark.parametrize(("shape", "spacing", "count", "missing"), LAYOUTS)
@pytest.mark.parametrize("degree", [0, 2])
def test_small_data_get_the_exact_value(shape, spacing, count, missing, degree, precision):
    values, points = fbf_data(shape, spacing=spacing, count=count, missing=missing)
    nugget = 0.05 * np.min(spacing) ** 1.2
    found = summary(values, points, shape, spacing, trend=degree)(jf.FBF(0.6, 1.3), nugget)
    assert found.dtype == precision
    np.testing.assert_allclose(found, truth(values, points, nugget=nugget, degree=degree), rtol=2e-6)


@pytest.mark.parametrize(("shape", "spacing", "count", "missing"), LAYOUTS)
def test_vecchia_with_all_but_one_neighbour_is_exact(shape, spacing, count, missing, float64):
    values, points = fbf_data(shape, spacing=spacing, count=count, missing=missing)
    sites = (~np.isnan(values)).any(0).sum()
    likelihood = summary(values, points, shape, spacing, trend=1, neighbours=sites - 2)
    assert likelihood.neighbours == sites - 2
    np.testing.assert_allclose(likelihood(jf.FBF(0.6, 1.3)), truth(values, points, degree=1), atol=0.05)


@pytest.mark.parametrize(("count", "missing", "degree"), [(1, 0.0, 0), (3, 0.0, 3), (2, 0.01, 1)])
def test_gram_matrices_give_what_the_values_give(count, missing, degree, float64):
    """A model with no variogram gives each pixel its own weights, and reads no Gram matrix."""
    values, points = fbf_data((30, 26), count=count, missing=missing)
    likelihood = summary(values, points, (30, 26), trend=degree, neighbours=6)
    assert likelihood._scheme.loose < len(likelihood._scheme.targets) / 2
    np.testing.assert_allclose(likelihood(jf.FBF(0.6, 1.3), 0.1), likelihood(jf.MBF(0.6, 1.3), 0.1), rtol=1e-9)


@pytest.mark.parametrize("shape", [(27, 27), 700])
def test_the_approximation_is_a_density_whose_divergence_is_stated(shape, float64):
    values, points = fbf_data(shape, count=200, seed=1)
    coarse, exactly = (summary(values, points, shape, neighbours=count) for count in (4, 10**3))
    model = jf.FBF(0.7)
    stated = coarse.divergence(model) * coarse.size
    # The log of a ratio of near Gaussian laws has about twice its mean for its variance.
    assert abs(exactly(model) - coarse(model) - stated) < 4 * np.sqrt(2 * stated) < stated / 2
    assert exactly.divergence(model) == 0 < summary(values[:1], points, shape).divergence(model) < 1e-3


def mbf_covariance(points, hursts):
    level = 2 * np.pi / (scipy.special.gamma(2 * hursts + 1) * np.sin(np.pi * hursts))
    mean = (hursts[:, None] + hursts) / 2
    joint = 2 * np.pi / (scipy.special.gamma(2 * mean + 1) * np.sin(np.pi * mean))
    powers = points ** (2 * mean) + points.T ** (2 * mean) - np.abs(points - points.T) ** (2 * mean)
    return joint / np.sqrt(np.outer(level, level)) * powers / 2


LINE, PLANE = exact.sites((30,), 0.1) + 0.2, exact.sites((6, 5), 0.1) + 0.2
LAGS = np.abs(PLANE[:, None] - PLANE)
OTHER_LAWS = {
    "MBF": (jf.MBF(np.linspace(0.3, 0.7, 30)), LINE, mbf_covariance(LINE, np.linspace(0.3, 0.7, 30))),
    "sheet": (jf.BrownianSheet(), PLANE, np.minimum(PLANE[:, None], PLANE).prod(-1)),
    "scaling": (jf.OperatorScaling((0.3, 0.6), 0.8), PLANE, -((LAGS ** [0.75, 1.5]).sum(-1) ** 0.8) / 2),
    "warp": (jf.Warped(jf.FBF(0.4), lambda x: x * x), PLANE, exact.fbf_covariance(PLANE**2, 0.4)),
    "sum": (
        jf.Sum([jf.BrownianSheet(), jf.FBF(0.4)]),
        PLANE,
        np.minimum(PLANE[:, None], PLANE).prod(-1) + exact.fbf_covariance(PLANE, 0.4),
    ),
    "own variogram": (jf.Intrinsic(lambda lags: jnp.log1p(jnp.abs(lags).sum(-1))), PLANE, -np.log1p(LAGS.sum(-1))),
    "own covariance": (
        jf.Nonstationary(lambda x, y: jnp.minimum(x, y)[..., 0] ** 2),
        LINE,
        np.minimum(LINE, LINE.T) ** 2,
    ),
}


@pytest.mark.parametrize("name", OTHER_LAWS)
def test_other_laws_against_their_closed_forms(name):
    model, points, covariance = OTHER_LAWS[name]
    values = exact.draws(0, points, covariance, 1)[0]
    expected = exact.restricted_log_likelihood(values, points, covariance)
    data = values.reshape(6, 5) if points is PLANE else values
    np.testing.assert_allclose(jf.likelihood(data, 0.1, origin=0.2)(model), expected, atol=1e-3)
    np.testing.assert_allclose(jf.likelihood(data, 0.1, origin=0.2, neighbours=28)(model), expected, atol=0.05)


@pytest.mark.parametrize("neighbours", [None, 12])
def test_a_sheet_s_zero_axes_are_no_evidence_and_other_values_there_are_impossible(neighbours):
    sheet = np.pad(RANDOM.normal(size=(11, 11)).cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    steps = np.diff(np.diff(sheet, axis=0))
    result = jf.fit(jf.BrownianSheet(), jf.likelihood(sheet, ndim=2, neighbours=neighbours), fixed="hurst")
    assert abs(result.model.scale - np.sqrt(np.mean(steps**2))) < (1e-3 if neighbours is None else result.stderr.scale)
    sheet[0, 5] = 1
    assert jf.likelihood(sheet, ndim=2, neighbours=neighbours)(jf.BrownianSheet()) < -1e10


IMAGE = fbf_data((26, 26), seed=2)[0].reshape(26, 26)


@hypothesis.given(st.floats(-1e3, 1e3), st.floats(-30, 30), st.floats(-20, 20))
def test_a_level_and_a_plane_change_nothing_and_units_only_a_constant(level, slope, log_gain):
    plain = jf.likelihood(IMAGE, trend=1)(jf.FBF(0.7))
    moved = np.exp(log_gain) * (IMAGE + level + slope * np.arange(26))
    found = jf.likelihood(moved, trend=1)(jf.FBF(0.7, np.exp(log_gain)))
    np.testing.assert_allclose(found + log_gain * (IMAGE.size - 3), plain, atol=1e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"neighbours": 8, "trend": 1}, {"neighbours": 999}])
def test_derivatives_and_batches(options):
    def value(vector):
        model = jf.AFBF(jf.Sigmoid(jf.Fourier(vector[0], vector[1:2])), jf.Exp(jf.Fourier(vector[2], sin=vector[3:4])))
        return jf.likelihood(IMAGE[:16, :14], **options)(model, jnp.exp(vector[4]))

    vector = np.array([0.5, 0.2, -3.0, 0.3, -4.0])
    with jax.enable_x64(True):
        assert_gradient_matches_differences(value, vector, step=1e-5)
        slope = jax.jit(jax.grad(value))
        gradient, hessian = (
            slope(vector),
            [(slope(vector + move) - slope(vector - move)) / 2e-5 for move in 1e-5 * np.eye(5)],
        )
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(value)))(np.stack([0.9 * vector, vector]))[1], gradient, rtol=1e-4
    )
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(vector), hessian, rtol=1e-3, atol=1e-3)
    assert lapack_ranks(jax.vmap(jax.grad(value)), np.stack([vector, vector])) == {2}


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"neighbours": 8, "trend": 1}, {}])
def test_traced_data_give_the_same_value_and_its_slope(options, float64):
    def value(image):
        return jf.likelihood(image, **options)(jf.FBF(0.6), 0.01)

    image, move = IMAGE[:12, :12], RANDOM.normal(size=(12, 12))
    found, slope = jax.jit(jax.value_and_grad(value))(image)
    np.testing.assert_allclose(found, value(image), rtol=1e-9)
    np.testing.assert_allclose(
        (slope * move).sum(), (value(image + 1e-5 * move) - value(image - 1e-5 * move)) / 2e-5, rtol=1e-5
    )


@pytest.mark.thorough
@pytest.mark.parametrize("model", [jf.FBF(0.95), jf.SelfAffine(0.8, blur=1.0)], ids=["smooth", "blurred"])
def test_float32_gives_float64_s_value_and_gradient(model):
    with jax.enable_x64(True):
        image = np.asarray(jf.sample(jax.random.key(0), model, jf.Grid((64, 64)))) + 1e-3 * RANDOM.normal(size=(64, 64))
        expected = jax.value_and_grad(jf.likelihood(image))(model, 1e-6)
    value, gradient = jax.value_and_grad(jf.likelihood(image))(model, 1e-6)
    np.testing.assert_allclose(value, expected[0], atol=5e-3)
    np.testing.assert_allclose(jax.tree.leaves(gradient), jax.tree.leaves(expected[1]), rtol=1e-3, atol=0.02)


def test_a_baseline_is_taken_off_before_the_rounding():
    likelihood = jf.likelihood(IMAGE * 1e12)
    with jax.enable_x64(True):
        value = float(jf.likelihood(IMAGE * 1e12)(jf.FBF(0.75, 2.0**40)))
    assert likelihood(jf.FBF(0.75, 2.0**40), baseline=value - 1) == pytest.approx(1, abs=1e-6)


def test_log_likelihood_serves_a_model_with_no_density():
    model = jf.OperatorScaling((0.3, 0.6), 0.8)
    assert jf.log_likelihood(model, IMAGE, nugget=0.1) == jf.likelihood(IMAGE, trend=1)(model, 0.1)


def test_a_bad_traced_parameter_gives_nan():
    likelihood = jf.likelihood(IMAGE)
    values = jax.vmap(lambda hurst, nugget: likelihood(jf.FBF(hurst), nugget))(
        np.array([0.5, 1.2, 0.5]), np.array([0, 0, -0.01])
    )
    assert np.isnan(values).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jf.likelihood(np.ones((9, 9))), ValueError, "is constant"),
        (lambda: jf.likelihood([1.0, 2.0, np.nan]), ValueError, "at least 3 values"),
        (lambda: jf.likelihood(np.arange(9.0) ** 2, trend=2), ValueError, "polynomial of degree 2"),
        (
            lambda: jf.likelihood(IMAGE[0], points=np.outer(np.arange(26), [1, 2]), trend=1),
            ValueError,
            "do not determine",
        ),
        (lambda: jf.likelihood([1.0, 2, 3, 4], points=[[0], [1], [2], [1]]), ValueError, r"\[1.\] is repeated"),
        (lambda: jf.likelihood(IMAGE[0], points=POINTS), ValueError, "points must have shape"),
        (lambda: jf.likelihood(IMAGE[0], 1.0, POINTS[:26]), TypeError, "not both"),
        (lambda: jf.likelihood(IMAGE, neighbours=0), ValueError, "at least 1"),
        (lambda: jf.likelihood(IMAGE, neighbours=300), Refusal, "or give 676 for the exact"),
        (lambda: jf.likelihood(np.broadcast_to(1.0, (8192, 8192))), Refusal, "past the limit"),
        (lambda: jf.likelihood(RANDOM.normal(size=6000), neighbours=6000), Refusal, "exact likelihood is 6,000"),
        (lambda: jf.likelihood(IMAGE)(jf.FGN(0.5)), ValueError, "lives in 1-D"),
        (lambda: jf.likelihood(IMAGE)(jf.FractionalPoisson(0.3)), TypeError, "must be Gaussian"),
        (lambda: jf.likelihood(IMAGE)(jf.FBF(0.5), -1.0), ValueError, "nugget must be"),
        (lambda: jf.likelihood(IMAGE)(jf.Intrinsic(lambda lags: (lags**4).sum(-1))), Refusal, "not positive definite"),
    ],
)
def test_bad_input_is_refused_by_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.stats
import xarray

import jaxfields as jf
from jaxfields import add_spot, detect_spots, detectability

LEVEL = scipy.stats.norm.isf(1 / 512**2)
SIDE = 40


def by_every_pair(covariance, radius, spacing=(1.0, 1.0), centre=0.0, ring=2**0.5):
    """The contrast's deviation, from the covariance matrix of all the pixels."""
    points = (np.indices((21,) * len(spacing)).reshape(len(spacing), -1).T - 10) * spacing
    distances = np.linalg.norm(points, axis=1)
    points, inner = points[distances <= ring * radius] + centre, distances[distances <= ring * radius] <= radius
    weights = np.where(inner, 1 / inner.sum(), -1 / (~inner).sum())
    return np.sqrt(weights @ covariance(points[:, None], points) @ weights)


def brownian(hurst):
    def power(x):
        return np.linalg.norm(x, axis=-1) ** (2 * hurst)

    return lambda x, y: (power(x) + power(y) - power(x - y)) / 2


@pytest.fixture(scope="module")
def plain():
    """Fields of FBF(0.7) with a nugget of 0.25, made with NumPy."""
    points, random = np.indices((SIDE, SIDE)).reshape(2, -1).T + 1.0, np.random.default_rng(1)
    factor = np.linalg.cholesky(brownian(0.7)(points[:, None], points) + 0.25 * np.eye(SIDE**2))
    return (random.standard_normal((1500, SIDE**2)) @ factor.T).reshape(-1, SIDE, SIDE)


@pytest.mark.parametrize("spacing", [(1.0, 0.7), (0.8,), (1.0, 1.0, 1.5)])
def test_the_threshold_is_a_quantile_of_the_contrast(spacing, precision):
    def covariance(x, y):
        return 4 * brownian(0.3)(x, y) + 0.5 * (x == y).all(axis=-1)

    found = detectability(jf.FBF(0.3, 2.0), 3.3, spacing=spacing, nugget=0.5, false_alarms=0.1, tests=1000, ring=1.6)
    expected = by_every_pair(covariance, 3.3, spacing, ring=1.6) * scipy.stats.norm.isf(1e-4)
    np.testing.assert_allclose(found, expected, rtol=1e-4 if precision == "float32" else 1e-10)


def test_a_model_with_no_variogram_is_judged_where_the_spot_lies():
    expected = by_every_pair(lambda x, y: np.minimum(x, y).prod(axis=-1), 3.3, centre=np.array([200.0, 30.0]))
    np.testing.assert_allclose(detectability(jf.BrownianSheet(), 3.3, centre=(200, 30)), LEVEL * expected, rtol=1e-3)


def test_it_grows_as_a_power_in_a_fractal_and_falls_in_white_noise():
    radii = np.array([10.0, 80.0])
    for hurst in (0.1, 0.3, 0.7, 0.95):
        small, large = detectability(jf.FBF(hurst), radii)
        assert np.log(large / small) / np.log(8) == pytest.approx(hurst, abs=0.02)
    white = LEVEL * 3 * np.sqrt(2 / np.pi) / radii
    np.testing.assert_allclose(detectability(None, radii, nugget=9.0), white, rtol=0.01)
    np.testing.assert_allclose(detectability(jf.Exponential(0.01, 3.0), radii), white, rtol=0.01)


@pytest.mark.parametrize("unit", [1e-9, 0.1, 1e9])
def test_the_unit_of_length_changes_nothing(unit):
    found = detectability(jf.FBF(0.5, unit**-0.5), 10 * unit, spacing=unit)
    np.testing.assert_allclose(found, detectability(jf.FBF(0.5), 10), rtol=1e-3)


def test_it_is_differentiable_and_maps_over_models(float64):
    def threshold(values):
        return detectability(jf.FBF(values[0]), 3.3, nugget=values[1])

    at, steps = np.array([0.4, 0.3]), 1e-6 * np.eye(2)
    ahead, behind = np.split(jax.jit(jax.vmap(threshold))(np.concatenate([at + steps, at - steps])), 2)
    np.testing.assert_allclose(jax.jit(jax.grad(threshold))(at), (ahead - behind) / 2e-6, rtol=1e-6)


def test_a_spot_is_a_disc_in_physical_units():
    spotted = add_spot(np.full((2, 60, 120), 250, np.uint8), (15.0, 10.0), 8.0, 10, spacing=(0.5, 0.25))
    rows, columns = np.nonzero(spotted[1] == 260)
    assert len(rows) * 0.5 * 0.25 == pytest.approx(np.pi * 64, rel=0.01)
    assert (rows.mean(), columns.mean(), set(spotted.ravel())) == (30, 40, {250, 260})
    assert jax.grad(lambda contrast: add_spot(np.zeros((5, 5)), (2, 2), 1.0, contrast).sum())(0.3) == 5


def count_peaks(fields, radius, threshold):
    """In each field, the places whose contrast passes the threshold and beats all within the radius on each axis."""
    outer = int(radius * 2**0.5)
    distances = np.hypot(*np.indices((2 * outer + 1,) * 2) - outer)
    disc, ring = distances <= radius, (distances > radius) & (distances <= radius * 2**0.5 + 1e-9)
    contrasts = scipy.signal.fftconvolve(fields, [disc / disc.sum() - ring / ring.sum()], "valid", axes=(1, 2))
    tallest = scipy.ndimage.maximum_filter(contrasts, (1, 2 * radius + 1, 2 * radius + 1), mode="nearest")
    return np.sum((contrasts == tallest) & (contrasts > threshold), axis=(1, 2))


@pytest.mark.thorough
@pytest.mark.parametrize(("radius", "asked"), [(1, 0.5), (3, 0.2), (3, 3.0), (7, 0.5)])
def test_plain_fields_give_as_many_false_spots_as_were_asked_for(radius, asked, plain):
    found = [detect_spots(field, jf.FBF(0.7), radius, nugget=0.25, false_alarms=asked) for field in plain[:4]]
    counts = count_peaks(plain, radius, found[0].thresholds[0])
    assert [len(spots.centres) for spots in found] == counts[:4].tolist()
    # The calibration's own standard error is up to 5%.
    assert abs(counts.mean() - asked) < 3 * np.hypot(scipy.stats.sem(counts), 0.05 * asked)


def test_spots_are_found_at_their_place_size_and_contrast(plain):
    image = 1e6 + add_spot(add_spot(plain[0], (10, 28), 3, 30.0), (26, 12), 7, 90.0)
    image[38, 38] = np.nan
    spots = detect_spots(image, jf.FBF(0.7), [3, 7], nugget=0.25, false_alarms=0.01)
    np.testing.assert_array_equal(spots.centres[0], [26, 12])
    assert (spots.radii[0], spots.contrasts[0]) == (7, pytest.approx(90, abs=spots.thresholds[1]))
    assert [10, 28] in spots.centres[spots.radii == 3].tolist()
    assert (spots.false_alarms <= 0.01).all()
    again = detectability(jf.FBF(0.7), [3, 7], nugget=0.25, false_alarms=0.005, tests=spots.tests)
    np.testing.assert_allclose(again, spots.thresholds, rtol=1e-3)


def test_labelled_data_bring_their_spacing_and_keep_their_order():
    values = add_spot(np.random.default_rng(0).standard_normal((SIDE, SIDE)), (10, 28), 3, 5.0)
    image = xarray.DataArray(values, {"y": -2.0 * np.arange(SIDE), "x": 2.0 * np.arange(SIDE)})
    assert detect_spots(image, None, 6, nugget=1.0, false_alarms=0.01).centres.tolist() == [[20, 56]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: detectability(jf.FractionalPoisson(0.3), 5), "Gaussian"),
        (lambda: detectability(jf.BrownianSheet(), 5), "centre"),
        (lambda: detectability(None, 5), "nugget"),
        (lambda: detectability(jf.FBF(0.5), 5, nugget=-1.0), "nugget"),
        (lambda: detectability(jf.FBF(0.5), 0.01), "spacing"),
        (lambda: detectability(jf.FBF(0.5), [5, -1]), "radius"),
        (lambda: detectability(jf.FBF(0.5), 1e9), "past the limit"),
        (lambda: detectability(jf.FBF(0.5), 5, false_alarms=10, tests=12), "false_alarms"),
        (lambda: add_spot(np.zeros((8, 8)), (40, 40), 2, 1.0), "no pixel"),
        (lambda: detect_spots(np.eye(12), None, 9, nugget=1.0), "fit nowhere"),
        (lambda: detect_spots(np.eye(12), None, 2, nugget=1.0, false_alarms=50), "ask for fewer"),
        (lambda: detect_spots(np.eye(12), jf.BrownianSheet(), 2), "variogram"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

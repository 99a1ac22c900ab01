import jax
import numpy as np
import pytest
import scipy

import jaxfields as jf
from jaxfields.fitting.local.tangent import Tangents
from tests.analysis.fields import paths, surface


def at_pixels(model, values, shape):
    places = np.meshgrid(*map(np.linspace, (0, 0), np.array(model.grid.shape) - 1, shape), indexing="ij")
    return scipy.ndimage.map_coordinates(np.asarray(values), places, order=1)


def degrees_between(first, second):
    return np.degrees(np.abs(np.angle(np.exp(2j * (first - second))))) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the variance of this field")
def test_the_maps_of_a_local_field_are_recovered():
    x, y = np.mgrid[0:512, 0:512] / 511
    hurst, angle, half_width, scale = 0.3 + 0.4 * x, 1 + np.cos(4 * x * y) + y, 0.2 + 0.3 * y, 1 + x
    grid = jf.Grid(x.shape)
    model = jf.fit_local(jf.sample(jax.random.key(0), jf.LAFBF(hurst, angle, half_width, scale), grid))
    assert degrees_between(np.asarray(model.orientation(grid)), angle).mean() < 3
    assert np.abs(at_pixels(model, model.hurst, x.shape) - hurst).mean() < 0.04
    assert np.abs(at_pixels(model, model.half_width, x.shape) - half_width).mean() < 0.08
    assert np.abs(at_pixels(model, model.scale, x.shape) / scale - 1).mean() < 0.08


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the variance of this field")
def test_a_draw_of_the_fitted_model_is_as_rough_as_the_image_everywhere():
    image = surface(0, 0.3, (256, 256), angle=0.5, half_width=0.7) * np.linspace(1, 3, 256)
    twin = np.asarray(jf.sample(jax.random.key(0), jf.fit_local(image, spacing=1e-9), jf.Grid(image.shape, 1e-9)))
    for axis, part in np.ndindex(2, 2):
        found, wanted = (np.diff(np.hsplit(each, 2)[part][::2, ::2], 2, axis).std() for each in (twin, image))
        assert abs(found / wanted - 1) < 0.12


def test_two_textures_side_by_side_with_a_hole_and_a_flat_margin(tmp_path):
    left, right = (surface(0, h, (256, 128), angle=a, half_width=0.5) for h, a in ((0.5, 0.4), (0.7, -1.0)))
    image = np.hstack([left, right])
    image[100:150, 20:70], image[:16] = np.nan, 0
    model = jf.fit_local(image)
    for columns, hurst, angle in ((slice(0, 6), 0.5, 0.4), (slice(-6, None), 0.7, -1.0)):
        assert degrees_between(model.angle[4:, columns], angle).mean() < 3
        assert abs(model.hurst[4:, columns].mean() - hurst) < 0.1  # these fields lack the far aliases
    assert np.isfinite(jax.tree.leaves(model)).all()
    jf.save_model(tmp_path / "local.json", model)
    jax.tree.map(np.testing.assert_array_equal, jf.load_model(tmp_path / "local.json"), model)


@pytest.mark.parametrize(("unit", "gain"), [(1e-9, 1e-9), (1e9, 1), (1, 1e9)])
def test_units_an_offset_and_a_tilt_change_nothing(unit, gain):
    image = np.hstack([surface(0, hurst, (96, 48), half_width=0.5) for hurst in (0.3, 0.7)])
    plain, other = jf.fit_local(image), jf.fit_local(gain * (image + 1e4 + 5 * np.arange(96)), spacing=unit)
    hurst, scale = (at_pixels(other, values, image.shape) for values in (other.hurst, other.scale))
    np.testing.assert_allclose(hurst, at_pixels(plain, plain.hurst, image.shape), atol=1e-4)
    np.testing.assert_allclose(scale * unit**hurst / gain, at_pixels(plain, plain.scale, image.shape), rtol=0.015)


def test_angles_are_physical_when_pixels_are_not_square():
    model = jf.fit_local(surface(0, 0.5, (256, 256), angle=0.7, half_width=0.5)[::2], spacing=(2, 1))
    assert degrees_between(model.angle, 0.7).mean() < 3
    np.testing.assert_allclose([axis[-1] for axis in model.grid.axes()], [254, 255])


def test_blur_and_a_stack_of_series_are_named():
    with pytest.warns(UserWarning, match="blurred"):
        jf.fit_local(surface(0, 0.3, blur=0.8))
    with pytest.warns(UserWarning, match="stack of 64"):
        jf.fit_local(paths(0, [0.5] * 64, 128))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((64, 64)), {}, "constant"),
        (np.add.outer(np.arange(64.0), np.arange(64.0)), {}, "pure tilt"),
        (surface(0)[:20], {}, "at least 32"),
        (np.stack([surface(0)] * 2), {"spacing": (1, 1)}, "one image"),
        (surface(0), {"window": 1.0}, "at least 4 pixels"),
        (np.where(np.arange(128) % 3, surface(0), np.nan), {}, "mostly holes"),
    ],
)
def test_bad_images_are_refused(image, options, message):
    with pytest.raises(ValueError, match=message):
        jf.fit_local(image, **options)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:the variance of this field")
def test_grey_level_bands_do_not_pass_for_texture():
    grid = jf.Grid((160, 160), origin=(300, 0))
    image = np.asarray(jf.sample(jax.random.key(0), jf.LAFBF(0.8, lambda x: (x[..., 1] - 80) / 160, 0.1), grid))
    assert jf.fit_local(image, refine=False).half_width.mean() > 0.2
    model = jf.fit_local(image)
    np.testing.assert_allclose([model.hurst.mean(), model.half_width.mean()], [0.8, 0.1], atol=0.04)


@pytest.mark.parametrize("missing", [0, 0.15])
def test_refining_finds_the_law_of_an_exact_field(missing):
    # An isotropic field by NumPy's Cholesky factor, in sixteen independent tiles that hold whole patches.
    random, hurst = np.random.default_rng(0), 0.4
    points = np.argwhere(np.ones((24, 24)))
    halves = scipy.spatial.distance.cdist(points, points) ** (2 * hurst) / 2
    factor = np.linalg.cholesky(halves[1:, :1] + halves[:1, 1:] - halves[1:, 1:])
    tiles = np.pad(random.normal(size=(16, 575)) @ factor.T, ((0, 0), (1, 0))).reshape(4, 4, 24, 24)
    image = np.where(random.random((96, 96)) < missing, np.nan, tiles.swapaxes(1, 2).reshape(96, 96))
    model = jf.fit_local(image, window=48, refine=True)
    # One patch fixes H to about 0.5, and there are 256.
    assert abs(model.hurst.mean() - hurst) < 3 * 0.5 / 16
    assert model.half_width.mean() > 1.3


def test_the_tangent_series_is_the_models_variogram():
    site = jf.LAFBF(0.7, 0.4, 0.3, 2.0)
    concentration = site.tangent(np.zeros(2)).topothesy.concentration
    tangent = Tangents(*np.array([[0.7], [0.4], [np.log(concentration)], [np.log(4 * (4 - 4**0.7))]]))
    lags = np.array([[1.0, 0], [0, 2], [3, -1]])
    np.testing.assert_allclose(tangent.variograms(lags)[0], site.tangent(np.zeros(2)).variogram(lags), rtol=1e-4)

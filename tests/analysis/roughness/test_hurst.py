import jax
import numpy as np
import pytest

import jaxfields as jf
from tests.analysis.fields import exact_surfaces, paths, surface
from tests.laws import assert_calibrated

RANDOM = np.random.default_rng(0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("ndim", "hurst"),
    [(1, 0.8), (2, 0.3), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(1, 0.3), (2, 0.8)])],
)
def test_estimates_are_unbiased_and_their_errors_are_true(ndim, hurst):
    samples = paths(0, [hurst] * 150) if ndim == 1 else list(exact_surfaces(0, hurst, 150))
    for method in ("variations", "whittle"):
        estimates = [jf.estimate_hurst(sample, method=method) for sample in samples]
        assert_calibrated([e.hurst for e in estimates], [e.stderr for e in estimates], hurst)
        assert np.mean([bool(e.warnings) for e in estimates]) < 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["variations", "whittle"])
def test_a_noise_with_gaps(method):
    samples = np.diff(paths(0, [0.7] * 150), prepend=0) + 100
    samples[:, RANDOM.random(1024) < 0.02] = samples[:, 300:400] = np.nan
    estimates = [jf.estimate_hurst(sample, kind="noise", method=method) for sample in samples]
    assert_calibrated([e.hurst for e in estimates], [e.stderr for e in estimates], 0.7)


def test_two_scales_give_the_classical_formula():
    path = RANDOM.normal(size=1024).cumsum()
    for order in (1, 2):
        variations = [
            np.mean(np.diff([path[k * s :][: 1024 - order * s] for k in range(order + 1)], order, 0) ** 2)
            for s in (1, 3)
        ]
        estimate = jf.estimate_hurst(path, order=order, scales=[1, 3])
        np.testing.assert_allclose(estimate.hurst, np.log(variations[1] / variations[0]) / np.log(9), rtol=1e-5)
        np.testing.assert_allclose([estimate.variations, estimate.fitted], [np.divide(variations, 2)] * 2, rtol=1e-4)


def test_directions_turn_with_the_image_and_units_do_not_matter():
    image = surface(0, 0.8) + surface(1, 0.2, angle=-np.pi / 4, half_width=0.1)
    tilted = 1e-9 * (image + 1e6 + 30 * np.arange(128))
    for axis, changed, other in [(0, image.T, 1), ((1, 1), np.rot90(image), (1, -1)), (None, tilted, None)]:
        np.testing.assert_allclose(
            jf.estimate_hurst(image, axis).hurst, jf.estimate_hurst(changed, other).hurst, atol=1e-4
        )
    assert jf.estimate_hurst(image, (1, 1)).hurst > jf.estimate_hurst(image, (1, -1)).hurst + 0.1


def test_a_volume():
    volume = RANDOM.normal(size=(40, 40, 40)).cumsum(axis=2)
    estimate = jf.estimate_hurst(volume, axis=-1)
    assert abs(estimate.hurst - 0.5) < 4.5 * estimate.stderr < 0.05


def test_it_works_under_jit_and_vmap():
    walks = RANDOM.normal(size=(3, 1024)).cumsum(axis=1)
    batch = jax.jit(jax.vmap(jf.estimate_hurst))(walks)
    each = [jf.estimate_hurst(walk) for walk in walks]
    np.testing.assert_allclose(
        [batch.hurst, batch.stderr], np.transpose([(e.hurst, e.stderr) for e in each]), rtol=1e-3
    )


@pytest.mark.parametrize("method", ["variations", "whittle"])
def test_the_other_kind_is_noticed_and_nothing_is_clipped(method):
    noise = RANDOM.normal(size=1024)
    with pytest.warns(UserWarning, match="look like a noise"):
        negative = jf.estimate_hurst(np.diff(noise, append=0), method=method)
    with pytest.warns(UserWarning, match="look like a path"):
        large = jf.estimate_hurst(noise.cumsum(), kind="noise", method=method)
    assert negative.hurst < 0
    assert large.hurst > 1.2
    assert not large.in_range
    assert "below 0" in repr(negative)
    assert "above 1" in repr(large)


def test_a_change_of_roughness_with_scale_is_reported():
    path = RANDOM.normal(size=2**16).cumsum()
    estimate = jf.estimate_hurst(np.convolve(path, np.ones(3), "valid"))
    assert estimate.power_law_scales[0] in (4, 8, 16)
    assert estimate.power_law_scales[-1] == 256
    assert "One power law does not fit" in repr(estimate)


def test_a_spike_is_reported():
    path = RANDOM.normal(size=1024).cumsum()
    path[500:] += 40
    assert "spike or a step" in repr(jf.estimate_hurst(path))


def test_coarse_rounding_is_reported():
    path = RANDOM.normal(size=1024).cumsum()
    assert "coarsely rounded" in repr(jf.estimate_hurst(np.round(path / 2)))
    assert "coarsely rounded" not in repr(jf.estimate_hurst(np.round(path * 20)))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.arange(5.0) ** 2, {}, "too short"),
        (np.ones((32, 1)) * RANDOM.normal(size=32), {"axis": 0}, "constant or straight"),
        (RANDOM.normal(size=(32, 32)), {"axis": 2}, "axis must be from -2 to 1"),
        (RANDOM.normal(size=(32, 32)), {"axis": (0, 0)}, "not all 0"),
        (RANDOM.normal(size=(32, 32)), {"axis": (1, 1), "method": "whittle"}, "along axes"),
        (RANDOM.normal(size=32), {"scales": [1, 40]}, "at most 15"),
        (RANDOM.normal(size=32), {"kind": "signal"}, "kind must be one of"),
    ],
)
def test_bad_requests_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        jf.estimate_hurst(data, **options)


def test_a_file_name_is_pointed_to_the_reader():
    with pytest.raises(TypeError, match=r"pass jaxfields\.read"):
        jf.estimate_hurst("scan.txt")


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.uint16])
def test_a_plane_has_no_roughness(dtype):
    plane = (np.tensordot([3.3, 7.1] if dtype != np.uint16 else [3, 7], np.mgrid[:32, :32], 1)).astype(dtype)
    for estimator in (jf.estimate_hurst, jf.local_hurst, jf.estimate_orientation):
        with pytest.raises(ValueError, match="pure tilt"):
            estimator(plane)

import jax
import numpy as np
import pytest
import scipy

import jaxfields as jf


def test_p_values_are_those_of_scipy_s_chi_square(precision):
    walks = np.pad(np.random.default_rng(0).normal(size=(30, 9)).cumsum(1), ((0, 0), (1, 0)))
    found = jax.jit(lambda walks: jf.adequacy_test(walks, jf.FBF(0.5), jf.Grid(10)))(walks)
    ratio = (walks[:, 1:] ** 2).mean(0) / np.arange(1, 10)
    law, gap = scipy.stats.chi2(30), 30 * np.abs(ratio - 1)
    np.testing.assert_allclose(found.ratio[1:], ratio, rtol=1e-5)
    np.testing.assert_allclose(found.p_value[1:], law.sf(30 + gap) + law.cdf(30 - gap), rtol=1e-3)
    assert np.isnan(found.p_value[0])


def test_bad_samples_are_refused():
    with pytest.raises(ValueError, match=r"shape \(n, 10\)"):
        jf.adequacy_test(np.zeros(10), jf.FBF(0.5), jf.Grid(10))
    with pytest.raises(TypeError, match="must be Gaussian"):
        jf.adequacy_test(np.zeros((3, 10)), jf.FractionalPoisson(0.3), jf.Grid(10))

import jax
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.numerics.notices import FieldWarning

KEY, WALK = jax.random.key(0), np.random.default_rng(0).normal(size=2048).cumsum()


def test_what_analyze_finds_wrong_with_the_data_is_passed_on():
    spiked = WALK + 200 * (np.arange(2048) % 100 == 50)
    with pytest.warns(FieldWarning) as caught:
        jf.look_alike(KEY, spiked)
    assert "spikes" in [warning.message.kind for warning in caught]


def test_a_level_that_hides_the_steps_is_kept_in_float64_or_else_stated():
    found = jf.analyze(WALK + 4e7)
    assert np.diff(jf.look_alike(KEY, found)).std() == pytest.approx(1, abs=0.1)
    with pytest.warns(FieldWarning) as caught:
        jax.eval_shape(lambda key: jf.look_alike(key, found), KEY)
    assert [warning.message.kind for warning in caught] == ["precision"]

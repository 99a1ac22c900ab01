import re

import jax
import numpy as np
import pytest

from jaxfields.numerics import decompositions

SQUARES = np.random.default_rng(0).normal(size=(7, 3, 3)).astype(np.float32) + 4 * np.eye(3, dtype=np.float32)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda a: decompositions.thin_svd(a)[1], lambda a: np.linalg.svd(a)[1]),
        (lambda a: decompositions.eigh(a + a.T)[0], lambda a: np.linalg.eigvalsh(a + a.T)),
        (lambda a: abs(decompositions.qr_triangle(a)), lambda a: abs(np.linalg.qr(a, mode="r"))),
        (lambda a: decompositions.solve(a, a.T), lambda a: np.linalg.solve(a, a.T)),
    ],
)
def test_a_batch_reaches_lapack_one_matrix_at_a_time(ours, theirs):
    batched = jax.jit(jax.vmap(ours))
    np.testing.assert_allclose(batched(SQUARES), [theirs(a) for a in SQUARES], atol=1e-4)
    calls = re.findall(r".*custom_call @lapack.*", batched.lower(SQUARES).as_text())
    assert calls
    assert not any("tensor<7x" in call for call in calls)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxfields.numerics import decompositions
from tests.laws import lapack_ranks

SQUARES = np.random.default_rng(0).normal(size=(7, 3, 3)).astype(np.float32) + 4 * np.eye(3, dtype=np.float32)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda a: decompositions.thin_svd(a)[1], lambda a: np.linalg.svd(a)[1]),
        (lambda a: decompositions.eigh(a + a.T)[0], lambda a: np.linalg.eigvalsh(a + a.T)),
        (lambda a: abs(decompositions.qr_triangle(a)), lambda a: abs(np.linalg.qr(a, mode="r"))),
        (lambda a: decompositions.cholesky(a @ a.T), lambda a: np.linalg.cholesky(a @ a.T)),
        (lambda a: decompositions.solve(a, a.T), lambda a: np.linalg.solve(a, a.T)),
        (lambda a: decompositions.solve_lower(jnp.tril(a), a), lambda a: np.linalg.solve(np.tril(a), a)),
        (lambda a: decompositions.solve_lower(jnp.tril(a), a, True), lambda a: np.linalg.solve(np.tril(a).T, a)),
    ],
)
def test_a_batch_reaches_lapack_one_matrix_at_a_time(ours, theirs):
    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(SQUARES), [theirs(a) for a in SQUARES], atol=1e-4)
    assert lapack_ranks(jax.vmap(ours), SQUARES) == {2}


def test_the_check_for_batches_sees_one():
    assert lapack_ranks(jnp.linalg.cholesky, SQUARES) == {3}


@pytest.mark.parametrize(
    "solver",
    [
        decompositions.solve,
        lambda a, b: decompositions.solve_lower(jnp.tril(a), b),
        lambda a, b: decompositions.solve_lower(jnp.tril(a), b, transposed=True),
    ],
)
def test_solvers_have_derivatives(solver, float64):
    check_grads(jax.jit(solver), (jnp.asarray(SQUARES[0], float), jnp.asarray(SQUARES[1, 0], float)), order=1)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.accelerators import for_cuda, sequential_steps
from jaxfields.numerics.programs import batching

ROWS = np.linspace(0, 1, 3 * 101, dtype=np.float32).reshape(101, 3)
LOOPS = {
    "rows": lambda gain, rows: batching.map_rows(lambda part: jnp.sin(gain * part), rows, 2).sum(0),
    "items": lambda gain, rows: batching.map_items(lambda row: jnp.sin(gain * row), rows, 2).sum(0),
    "total": lambda gain, rows: batching.accumulate(lambda total, row: total + jnp.sin(gain * row), 0 * rows[0], rows),
}


@pytest.mark.parametrize("loop", LOOPS.values(), ids=LOOPS)
def test_loops_are_transformed_like_their_formula(loop):
    gains = jnp.array([0.5, 2.0])
    values, curvatures = jax.jit(jax.vmap(lambda gain: (loop(gain, ROWS), jax.hessian(loop)(gain, ROWS))))(gains)
    sines = np.sin(np.asarray(gains)[:, None, None] * ROWS)
    np.testing.assert_allclose(values, sines.sum(1), rtol=1e-5)
    np.testing.assert_allclose(curvatures, -(ROWS**2 * sines).sum(1), rtol=1e-5)


@pytest.mark.parametrize("loop", LOOPS.values(), ids=LOOPS)
def test_an_accelerator_takes_as_many_items_as_its_budget_holds(loop, monkeypatch):
    assert sequential_steps(for_cuda(lambda rows: loop(2.0, rows), ROWS)) == 1
    monkeypatch.setattr(batching, "ACCELERATOR_BYTES", 2048)  # 34 to 42 rows of 12 bytes, in 4 or 5 copies
    program = for_cuda(lambda rows: loop(2.0, rows), ROWS)
    assert sequential_steps(program) == 3
    np.testing.assert_allclose(program.call(ROWS), np.sin(2 * ROWS).sum(0), rtol=1e-5)
    # Two loops side by side have half the budget each: 17 to 21 rows, or 16 where they go in pairs.
    assert sequential_steps(for_cuda(jax.vmap(lambda rows: loop(2.0, rows)), np.stack([ROWS, ROWS]))) in (5, 6, 7)


def test_a_prime_count_is_chunked_on_the_cpu():
    program = jax.export.export(jax.jit(lambda rows: batching.map_items(jnp.sin, rows, 10)), platforms=["cpu"])(ROWS)
    assert sequential_steps(program) == 11


def test_a_linear_loop_can_be_transposed():
    transposed = jax.linear_transpose(lambda rows: batching.map_items(lambda row: 3 * row[::-1], rows, 10), ROWS)
    np.testing.assert_allclose(transposed(ROWS)[0], 3 * ROWS[:, ::-1])

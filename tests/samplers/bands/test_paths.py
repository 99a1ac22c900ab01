import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.accelerators import for_cuda
from jaxfields.numerics.white_noise import ArrayNoise, KeyNoise, LabelledNoise
from jaxfields.samplers.bands import hartley
from jaxfields.samplers.bands.lattice import _divide
from jaxfields.samplers.bands.paths import Paths

WORDS = np.array([1, 2], np.uint32)


def read(paths, steps, hurst, noise, needed=None):
    """Each path at its own ``steps`` ``(paths, n)``, less its start."""

    def add_chunk(field, values, chunk):
        def add(field, member, first):
            return field.at[member].add(values.ravel()[first + jnp.asarray(steps)[member]] - values.ravel()[first])

        return chunk.add_each(add, field, chunk.firsts)

    return paths.sum(add_chunk, steps.shape, jnp.asarray(hurst), jnp.ones(len(steps)), noise, needed)


@pytest.mark.parametrize("longest_plain", [2**16, 100], ids=["plain", "in two passes"])
@pytest.mark.parametrize("hurst", [[0.7], [0.05, 0.95, 0.5, 0.3, 0.8, 0.6]], ids=["one H", "an H each"])
def test_paths_of_unequal_lengths_are_independent_and_exact(hurst, longest_plain, float64, monkeypatch):
    monkeypatch.setattr(hartley, "_LONGEST_PLAIN_FFT", longest_plain)
    monkeypatch.setattr("jaxfields.samplers.bands.paths._CACHED_POINTS", 1)
    lengths = np.array([40, 959, 1, 319, 80, 200])  # two of them fill their rows
    paths, steps = Paths(lengths), np.ceil(lengths[:, None] * [0.001, 0.3, 0.99, 1]).astype(int)
    assert len(paths.heights) > 2

    jacobian = jax.jit(jax.jacrev(lambda normals: read(paths, steps, hurst, ArrayNoise(normals)).ravel()))
    rows = np.asarray(jacobian(jnp.zeros(2 * paths.pairs)))
    power, x, y = 2 * np.reshape(hurst, (-1, 1, 1)), steps[:, :, None], steps[:, None]
    expected = np.einsum("ij,iab->iajb", np.eye(len(steps)), (x**power + y**power - abs(x - y) ** power) / 2)
    sizes = np.linalg.norm(rows, axis=1)
    np.testing.assert_allclose((rows @ rows.T - expected.reshape(len(rows), -1)) / np.outer(sizes, sizes), 0, atol=1e-9)


@hypothesis.given(st.lists(st.integers(1, 300_000), min_size=1, max_size=40), st.booleans())
def test_each_path_has_one_slot_that_is_long_enough(lengths, labelled):
    paths = Paths(np.array(lengths), np.zeros((len(lengths), 2)) if labelled else None)
    chunks, points = jax.tree.map(np.asarray, paths.chunks), np.asarray(paths.points)
    assert sorted(chunks.members[chunks.active]) == list(range(len(lengths)))
    assert (points > lengths).all()
    assert chunks.kind.tolist() == np.repeat(range(len(paths.runs)), paths.runs).tolist()
    for chunk, slot in np.argwhere(chunks.active):
        member, first = chunks.members[chunk, slot], chunks.firsts[chunk, slot] // paths.width
        rows = slice(first, first + points[member] // paths.width)
        assert set(chunks.owners[chunk, rows]) == {member}
        assert chunks.offsets[chunk, rows].tolist() == list(range(0, points[member], paths.width))


@pytest.mark.thorough
def test_a_labelled_path_does_not_depend_on_the_others():
    def draw(lengths, labels):
        paths, steps = Paths(np.array(lengths), np.array(labels)), np.tile([1, 50], (len(lengths), 1))
        return jax.jit(lambda: read(paths, steps, [0.4], LabelledNoise(WORDS, np.uint32(0))))()

    alone, among = draw([100], [(3, 4)]), draw([3000, 90, 100], [(1, 1), (4, 3), (3, 4)])
    np.testing.assert_allclose(among[2], alone[0], rtol=1e-4)
    assert not np.allclose(among[1], alone[0], rtol=0.01)


@pytest.mark.thorough
def test_the_wide_form_skips_the_same_paths_and_takes_one_fft_for_each_length():
    paths, steps = Paths(np.array([60_000, 9000, 9000, 20_000, 50, 50])), np.tile([1, 50], (6, 1))

    def draw(needed):
        return read(paths, steps, [0.4], KeyNoise(WORDS, np.uint32(0)), needed)

    needed = np.array([False, True, False, True, True, True])
    wide = jax.jit(for_cuda(draw, needed).call).lower(needed).compile()
    np.testing.assert_allclose(wide(needed), jax.jit(draw)(needed | True) * needed[:, None], atol=1e-3)
    assert wide.as_text().count(" fft(") == len(paths.heights) > 2


@pytest.mark.thorough
def test_float32_keeps_the_steps_of_a_long_smooth_path():
    def steps():
        paths, places = Paths(np.array([200_000])), 150_000 + np.arange(2000)[None]
        return np.diff(np.asarray(jax.jit(lambda: read(paths, places, [0.9], KeyNoise(WORDS, np.uint32(0))))(), float))

    single = steps()
    with jax.enable_x64(True):
        double = steps()
    # A step's variance is 1, and its error adds to that.
    assert np.mean((single - double) ** 2) < 1e-4


@pytest.mark.parametrize("bound", [2**22, 2**26])
def test_steps_are_divided_exactly(bound):
    numerators, denominators = (
        np.arange(bound - 5000, bound, dtype=np.int32),
        np.arange(1, 200, dtype=np.int32)[:, None],
    )
    found = jax.jit(_divide, static_argnums=2)(numerators, denominators, bound)
    np.testing.assert_array_equal(found, np.divmod(numerators, denominators))

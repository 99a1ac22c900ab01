"""Matrix decompositions that are safe under `jax.vmap`.

On a CPU, jaxlib 0.10 runs a batched LAPACK call on a pool thread that waits for the same pool. Two such calls at
once deadlock a two-core machine. So on a CPU these take one matrix at a time. They have no reverse-mode derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def _unbatched_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    sequential = jax.custom_batching.sequential_vmap(function)
    return lambda *arrays: jax.lax.platform_dependent(*arrays, cpu=sequential, default=function)


thin_svd = _unbatched_on_cpu(lambda matrix: jnp.linalg.svd(matrix, full_matrices=False))
eigh = _unbatched_on_cpu(lambda matrix: jnp.linalg.eigh(matrix))
qr_triangle = _unbatched_on_cpu(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
solve = _unbatched_on_cpu(lambda matrix, right: jnp.linalg.solve(matrix, right))

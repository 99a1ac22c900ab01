"""Mapping over many items in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def map_rows(function: Callable[[jax.Array], Any], rows: jax.Array, chunk: int) -> Any:
    """Apply ``function`` to at most ``chunk`` of the ``rows`` at a time, and join the results.

    The backward pass recomputes each chunk, so gradients are bounded in memory too.
    """
    count = len(rows)
    chunks = math.ceil(count / max(chunk, 1))
    if chunks <= 1:
        return function(rows)
    size = math.ceil(count / chunks)
    padded = jnp.concatenate([rows, rows[: chunks * size - count]])
    results = jax.lax.map(jax.checkpoint(function), padded.reshape(chunks, size, *rows.shape[1:]))
    return jax.tree.map(lambda result: result.reshape(-1, *result.shape[2:])[:count], results)

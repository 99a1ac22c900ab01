import os
import subprocess
import sys
import zlib

import numpy as np
import pytest

from jaxfields.cli.cache import tend
from jaxfields.cli.running import error_text
from jaxfields.numerics.notices import Refusal

ENTRY = zlib.compress(np.random.default_rng(0).bytes(1000))


def entries(folder):
    return sorted(path.name for path in folder.glob("*-cache"))


def test_advice_is_chosen_by_type_and_kind_not_by_wording():
    assert error_text(Refusal("batch", "too many", "any advice")) == "too many"
    assert error_text(Refusal("another", "too many", "any advice")) == "too many; any advice"
    assert "--overwrite" in error_text(FileExistsError("any words"))
    assert error_text(FileExistsError("any words"), can_overwrite=False) == "any words"
    assert error_text(ValueError("ask to overwrite it\n(use jax.vmap)")) == "ask to overwrite it (use jax.vmap)"


@pytest.mark.parametrize("seen_before", [False, True])
@pytest.mark.parametrize("damaged", [b"", ENTRY[:500], ENTRY[:500] + b"\0" * 8 + ENTRY[508:], b"text"], ids=len)
def test_a_damaged_entry_is_deleted_and_nothing_else(damaged, seen_before, tmp_path):
    for name in ("good-cache", "bad-cache", "notes.txt"):
        (tmp_path / name).write_bytes(ENTRY)
    if seen_before:
        tend(tmp_path, None)
    (tmp_path / "draft").write_bytes(damaged)
    (tmp_path / "draft").replace(tmp_path / "bad-cache")
    tend(tmp_path, None)
    assert entries(tmp_path) == ["good-cache"]
    assert (tmp_path / "notes.txt").exists()


def test_the_least_recently_used_entries_make_room(tmp_path):
    for name, used in (("a", 300), ("b", 100), ("c", 400), ("d", 200)):
        (tmp_path / f"{name}-cache").write_bytes(ENTRY)
        os.utime(tmp_path / f"{name}-cache", (used, 0))
    tend(tmp_path, 2 * len(ENTRY))
    assert entries(tmp_path) == ["a-cache", "c-cache"]


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")
def test_jax_writes_a_damaged_entry_again_and_says_nothing(tmp_path):
    script = "from jaxfields.cli.cache import use_cache; use_cache(); import jax; print(jax.jit(abs)(-2))"
    environment = {name: value for name, value in os.environ.items() if "JAX_COMPILATION" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def run():
        line = [sys.executable, "-W", "error::UserWarning", "-c", script]
        assert subprocess.run(line, env=environment, capture_output=True, check=True).stdout.strip() == b"2"

    run()
    (entry,) = tmp_path.rglob("jit_abs*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    run()
    assert entry.stat().st_size > 20


def test_a_cache_folder_that_cannot_be_read_is_left_alone(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    (tmp_path / "damaged-cache").write_bytes(b"damaged")
    monkeypatch.setattr(type(tmp_path), "glob", refuse)
    tend(tmp_path, 0)
    assert (tmp_path / "damaged-cache").read_bytes() == b"damaged"

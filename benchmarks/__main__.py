"""Run every benchmark, or those named, and rewrite their sections of docs/methods/benchmarks.md."""

import importlib
import importlib.metadata
import inspect
import os
import pathlib
import platform
import re
import sys

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "methods" / "benchmarks.md"
NAMES = (
    "spectral",
    "varied",
    "shapes",
    "screens",
    "bands",
    "spectra",
    "cones",
    "accelerators",
    "exact",
    "conditioning",
    "restoration",
    "unbounded",
    "local",
    "fitting",
    "likelihood",
    "commands",
    "groups",
    "ensembles",
    "textures",
)
PEERS = ("jax", "PyAFBF", "gstools", "fbm", "tamaas", "gaussianfft", "debiased-spatial-whittle", "nifty", "pyturb")
INTRODUCTION = """# Benchmarks

This page is written by one command, on an idle machine. Name some sections to rerun only those.

```sh
pip install ".[benchmarks,ensemble,files,maps]"
pip install --no-deps PyAFBF==0.2.9 debiased-spatial-whittle
python -m benchmarks
```

Each case runs in a new process, on the device that JAX finds, in float32, with no compilation cache. *First* is
planning, compiling and the first call; *warm* is the median of later calls; *memory* is the process's peak, of which
Python and JAX take about 0.25 GB. Ratios are to a peer timed in the same run. On this shared virtual
machine, times vary up to threefold from hour to hour and ratios by about a quarter, so compare times only within
a section. No GPU or TPU was available, so none was timed.

Measured on {machine}.
"""


def machine() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PEERS)
    return f"{os.cpu_count()} cores of {found[1] if found else platform.processor()}, with {versions}"


def main() -> None:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["MPLBACKEND"] = "agg"
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown benchmarks {sorted(unknown)}; choose from {', '.join(NAMES)}")
    old = PAGE.read_text() if PAGE.exists() else ""
    sections = dict(re.findall(r"<!-- (\w+) -->\n(.*?)\n*(?=<!-- |\Z)", old, re.DOTALL))
    for name in sys.argv[1:] or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        sections[name] = f"## {inspect.cleandoc(module.__doc__ or '').lstrip('# ')}\n\n{module.report().strip()}"
        print(sections[name], end="\n\n", flush=True)
        body = "".join(f"\n<!-- {name} -->\n{sections[name]}\n" for name in NAMES if name in sections)
        absent = ", ".join(f"`{name}`" for name in NAMES if name not in sections)
        remark = f"Not recorded on this page: {absent}.\n" * bool(absent)
        PAGE.write_text(INTRODUCTION.format(machine=machine()) + remark + body)


if __name__ == "__main__":
    main()

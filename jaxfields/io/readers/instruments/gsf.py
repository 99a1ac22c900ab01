"""Gwyddion Simple Field: lines of ``name = value``, NULs up to a multiple of four bytes, then float32."""

import numpy as np

from ..measurement import Measurement, Scale, on_grid
from ..request import ReadRequest, Unreadable, check_count, check_size, choose
from ..units import length_unit, tidy_unit

_LONGEST_HEADER = 2**20  # bytes; with all of an instrument's metadata it takes a few thousand


def read_gsf(request: ReadRequest) -> Measurement:
    with request.path.open("rb") as file:
        text, end, _ = file.read(_LONGEST_HEADER).partition(b"\0")
    if not end:
        raise Unreadable("damaged-file", "the file is truncated: it ends inside its header")
    pairs = (line.partition("=") for line in text.decode(errors="replace").split("\n"))
    header = {key.strip(): value.strip() for key, _, value in pairs}
    choose("channel", [header.get("Title", "")], request.select)
    shape, start = (int(header["YRes"]), int(header["XRes"])), len(text) // 4 * 4 + 4
    check_size(shape)
    check_count(max(0, request.path.stat().st_size - start) // 4, shape)
    scale = Scale(value_unit=tidy_unit(header.get("ZUnits")))
    if "XReal" in header and "YReal" in header:
        spacing = (float(header["YReal"]) / shape[0], float(header["XReal"]) / shape[1])
        scale = scale._replace(spacing=spacing, unit=length_unit(header.get("XYUnits")))
    return on_grid(np.fromfile(request.path, "<f4", offset=start).reshape(shape), scale)

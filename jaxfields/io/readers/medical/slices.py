"""A folder of DICOM slices as a volume, in the order of their positions."""

import errno
from collections import defaultdict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxfields.io.extras import require

from ..measurement import Floats, Measurement, Scale, on_grid, shear
from ..request import ReadRequest, Unreadable, check_size, choose
from ..tables.coordinates import find_lattice
from . import dicom
from .geometry import SliceGeometry

_SAME_PLACE = 1e-3  # mm; positions are printed to about this precision


def read_slices(request: ReadRequest) -> Measurement:
    paths = sorted(filter(_is_dicom, request.path.iterdir()))
    if not paths:
        raise IsADirectoryError(errno.EISDIR, "This folder holds no DICOM slices; give a file", str(request.path))
    require("A folder of DICOM slices", "pydicom")
    with dicom.lenient():
        stacks, skipped = _stacks(paths)
        if not stacks:
            raise Unreadable("no-values", "none of its DICOM files holds an image")
        names = [str(stack[0].dataset.get("SeriesDescription") or f"{len(stack)} slices") for stack in stacks]
        is_page = len(stacks) == 1 and (request.select or "").isdecimal()
        stack = stacks[0 if is_page else choose("stack", names, request.select)]
        pages, between = _arrange(stack)
        if is_page:
            by_page = [stack[index] for index in np.argsort(pages)]
            return on_grid(*dicom.read_frame(by_page[choose("slice", [""] * len(stack), request.select)]))
        if skipped:
            between = between.noting(
                "left-out", f"Files with no image ({len(skipped)}), as {skipped[0]}, were skipped."
            )
        return _volume(stack, pages, between)


def _is_dicom(path: Path) -> bool:
    if not path.is_file() or path.name.startswith(".") or path.name == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() == ".dcm"


def _stacks(paths: list[Path]) -> tuple[list[list[SliceGeometry]], list[str]]:
    """The slices that belong together, and the files with no image. A series may include a view from the side."""
    stacks, skipped = defaultdict(list), []
    for path in paths:
        dataset = dicom.open_dataset(path)
        if not dicom.has_image(dataset):
            skipped.append(path.name)
            continue
        frames = [SliceGeometry(dataset, number) for number in range(dicom.count_frames(dataset))]
        if len(frames) > 1 and "PerFrameFunctionalGroupsSequence" not in dataset:
            raise Unreadable("unsupported-file", f"{path.name} holds several frames; read that file itself")
        for frame in frames:
            view = tuple(np.round(_placement(frame, "Orientation"), 2))
            stacks[dataset.get("SeriesInstanceUID"), dataset.Rows, dataset.Columns, view].append(frame)
    return list(stacks.values()), skipped


def _placement(frame: SliceGeometry, what: str) -> Floats:
    """The frame's "Position" or "Orientation" in the patient, or else in an ultrasound volume."""
    found = frame.numbers(f"Image{what}Patient")
    return found if len(found) else frame.numbers(f"Image{what}Volume")


def _arrange(stack: list[SliceGeometry]) -> tuple[NDArray[np.intp], Scale]:
    """The page of each slice, and the distance between pages."""
    scale, first = Scale(), stack[0]
    if len(stack) == 1:
        return np.zeros(1, np.intp), Scale((1.0,))
    positions = [_placement(frame, "Position") for frame in stack]
    locations = [frame.numbers("SliceLocation") for frame in stack]
    if all(map(len, positions)):
        corners, view = np.array(positions), _placement(first, "Orientation")
        axes = view.reshape(2, 3) if len(view) else np.eye(2, 3)
        depths = corners @ np.cross(*axes)
        through = corners[depths.argmax()] - corners[depths.argmin()]
        scale = Scale(notices=shear(through, axes[0]) or shear(through, axes[1]))  # A tilted gantry shears a stack.
    elif all(map(len, locations)):
        depths = np.concatenate(locations)
    else:
        order = np.argsort(
            [frame.positive("InStackPositionNumber", "InstanceNumber") or 0 for frame in stack], kind="stable"
        )
        step = first.positive("SpacingBetweenSlices", "SliceThickness") or 1.0
        text = f"The slices have no positions, so they were taken by number, then by name, {step:g} apart."
        return np.argsort(order), Scale((step,)).noting("assumed-spacing", text)

    steps = np.diff(np.sort(depths))
    if steps.min() < _SAME_PLACE:
        raise Unreadable(
            "ambiguous-file", "several slices are at the same position, as in a time series; put one volume in a folder"
        )
    if lattice := find_lattice(depths[:, None]):
        if absent := lattice.shape[0] - len(stack):
            scale = scale.noting("holes", f"Positions that have no slice ({absent}) are treated as missing.")
        return lattice.nodes[0], scale._replace(spacing=lattice.spacing)
    text = f"The slices are from {steps.min():g} to {steps.max():g} mm apart, and were taken as evenly spaced."
    return np.argsort(np.argsort(depths)), scale._replace(spacing=(steps.mean(),)).noting("assumed-spacing", text)


def _volume(stack: list[SliceGeometry], pages: NDArray[np.intp], between: Scale) -> Measurement:
    shape = (pages.max() + 1, stack[0].dataset.Rows, stack[0].dataset.Columns)
    check_size(shape)
    values: Floats = np.full(shape, np.nan)
    scales = []
    for page, frame, following in zip(pages, stack, [*stack[1:], None], strict=True):
        values[page], scale = dicom.read_frame(frame)
        scales.append(scale)
        if following is None or following.dataset is not frame.dataset:
            frame.dataset.clear()  # or the stored pixels of every slice would stay in memory
    first = scales[0]
    if not np.allclose([scale.spacing or (0, 0) for scale in scales], first.spacing or (0, 0), rtol=1e-3):
        raise Unreadable("ambiguous-file", "its slices differ in the size of their pixels; put one volume in a folder")
    notices = {notice.kind: notice for scale in scales[::-1] for notice in scale.notices}  # one of each kind
    spacing = (*between.spacing, *first.spacing) if between.spacing and first.unit and first.spacing else None
    if spacing is None:
        between = between.noting("assumed-spacing", "The slices give no size for their pixels, so every step is 1.")
    bottom, top, affine = scales[pages.argmin()].affine, scales[pages.argmax()].affine, None
    if bottom is not None and top is not None:
        affine = np.column_stack([(top - bottom)[:, -1] / max(pages.max(), 1), bottom])
    return on_grid(
        values, first._replace(spacing=spacing, notices=(*notices.values(), *between.notices), affine=affine)
    )

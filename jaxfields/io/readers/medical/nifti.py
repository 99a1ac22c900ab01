"""NIfTI-1 and NIfTI-2 volumes, through nibabel."""

import itertools

import numpy as np

from ..measurement import Measurement, Scale, on_grid, shear
from ..request import ReadRequest, Unreadable, check_size, choose
from ..units import length_ratio

_SPACE_BITS = 0b111  # of xyzt_units; the others are for time
_UNITS = {1: "m", 2: "mm", 3: "µm"}
_SAME_SIZE = 1e-3  # relative; converters print an affine to about four digits


def read_nifti(request: ReadRequest) -> Measurement:
    """The axes are reversed, to (slices, rows, columns), since NIfTI lists the fastest first."""
    import nibabel

    with request.path.open("rb") as file:
        kind = nibabel.Nifti2Image if file.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
        file.seek(0)
        image = kind.from_stream(file)
        space, series = image.shape[:3], image.shape[3:]
        check_size(space)
        check_size(series)
        if image.get_data_dtype().kind not in "uif":
            raise Unreadable(
                "unsupported-file", "it holds colours or complex values, and only real numbers can be read"
            )
        volume = choose("volume", [""] * int(np.prod(series)), request.select)
        values = np.array(image.dataobj[(..., *np.unravel_index(volume, series or 1, order="F")[: len(series)])])
    steps = image.affine[:3, : len(space)].T
    notices = next(filter(None, itertools.starmap(shear, itertools.combinations(steps, 2))), ())
    # The header holds float32, so 0.8 would otherwise come back as 0.800000012.
    spacing = [float(str(step)) for step in image.header.get_zooms()[: len(space)]]
    scale = Scale(spacing[::-1], _UNITS.get(image.header["xyzt_units"] & _SPACE_BITS), notices)
    placed = np.linalg.norm(steps, axis=1)
    if placed.all() and not np.allclose(placed, spacing, rtol=_SAME_SIZE, atol=0):
        text = f"The header's voxel sizes, {spacing[::-1]}, disagree with its affine, which was used."
        scale = scale._replace(spacing=placed[::-1].tolist()).noting("unused-header", text)
    if image.header["qform_code"] or image.header["sform_code"]:
        affine = np.column_stack([*steps[::-1], image.affine[:3, 3]])
        scale = scale._replace(affine=affine * length_ratio(scale.unit or "mm", "mm"))
    return on_grid(values.T, scale)

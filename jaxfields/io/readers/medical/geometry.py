"""The attributes of one DICOM frame, wherever the standard lets them stand, and the size of its pixels (PS3.3)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..measurement import UNSCALED, Scale

if TYPE_CHECKING:
    from pydicom import Dataset

_CENTIMETRES, _TISSUE = 3, 1  # an ultrasound region's unit, and its format if it is an image
# Spacings other than that in the patient, from the most to the least direct, and where each is measured.
_OTHER_SPACINGS = {
    "ObjectPixelSpacingInCenterOfBeam": "in the centre of the beam",
    "ImagerPixelSpacing": "of the detector, on which the subject appears magnified",
    "ImagePlanePixelSpacing": "of the image plane, on which the subject appears magnified",
    "NominalScannedPixelSpacing": "of the scanned film, on which the subject may appear magnified",
    "DetectorElementSpacing": "of the detector's elements, which may have been binned",
}
_MAGNIFIED = ("ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing")
# The distances from the source to the image and to the subject, in radiography, angiography and radiotherapy.
_DISTANCES = (
    ("DistanceSourceToDetector", "DistanceSourceToPatient"),
    ("DistanceSourceToDetector", "DistanceSourceToIsocenter"),
    ("RTImageSID", "RadiationMachineSAD"),
)


class SliceGeometry(NamedTuple):
    """One image of a file."""

    dataset: "Dataset"
    number: int

    def holder(self, keyword: str) -> "Dataset":
        """Where an attribute is: in the frame's own functional groups, else in the shared ones, else at the top."""
        own = self.dataset.get("PerFrameFunctionalGroupsSequence", [])[self.number : self.number + 1]
        for group in (*own, *self.dataset.get("SharedFunctionalGroupsSequence", [])):
            macros = [each[0] for each in group if not each.is_private and each.VR == "SQ" and each.value]
            for holder in (group, *macros):
                if holder.get(keyword) not in (None, "", []):
                    return holder
        return self.dataset

    def numbers(self, keyword: str) -> np.ndarray:
        """An attribute's numbers; none if it is absent or empty."""
        value = self.holder(keyword).get(keyword)
        return np.atleast_1d(np.asarray(() if value in (None, "") else value, float))

    def positive(self, *keywords: str) -> float | None:
        """The size of the first of these attributes that is there and is not 0."""
        return next((abs(float(number)) for keyword in keywords for number in self.numbers(keyword) if number), None)


def pixel_scale(frame: SliceGeometry) -> Scale:
    spacing = _pair(frame, "PixelSpacing")
    # One that repeats the detector's or the film's has not been calibrated (section 10.7.1.1).
    is_repeat = any(_pair(frame, keyword) == spacing for keyword in _MAGNIFIED)
    is_calibrated = frame.holder("PixelSpacingCalibrationType").get("PixelSpacingCalibrationType")
    if spacing and (is_calibrated or not is_repeat):
        return Scale(spacing, "mm")
    if scale := _ultrasound_scale(frame.dataset):
        return scale
    for keyword, place in _OTHER_SPACINGS.items():
        if not (spacing := _pair(frame, keyword)):
            continue
        if keyword in _MAGNIFIED and (factor := _magnification(frame)):
            stated = f"The file's {keyword}, {spacing[0]:g} × {spacing[1]:g} mm,"
            text = f"{stated} was divided by its estimate of the subject's magnification, {factor:.4g}."
            return Scale((spacing[0] / factor, spacing[1] / factor), "mm").noting("assumed-spacing", text)
        return Scale(spacing, "mm").noting("assumed-spacing", f"The spacing is that {place}.")
    if (ratio := _pair(frame, "PixelAspectRatio")) and ratio[0] != ratio[1]:
        text = "The file gives only the shape of a pixel, so the spacing is in widths of a pixel."
        return Scale((ratio[0] / ratio[1], 1.0)).noting("assumed-spacing", text)
    return UNSCALED


def affine_of(frame: SliceGeometry, spacing: Sequence[float] | None) -> np.ndarray | None:
    """As `Measurement` has it. DICOM's own axes run toward the left, the back and the head."""
    corner, view = frame.numbers("ImagePositionPatient"), frame.numbers("ImageOrientationPatient")
    if len(corner) != 3 or len(view) != 6 or spacing is None:
        return None
    return np.column_stack([view[3:] * spacing[0], view[:3] * spacing[1], corner]) * [[-1], [-1], [1]]


def _magnification(frame: SliceGeometry) -> float | None:
    if factor := frame.positive("EstimatedRadiographicMagnificationFactor"):
        return factor
    distances = (map(frame.positive, keywords) for keywords in _DISTANCES)
    return next((far / near for far, near in distances if far and near and far >= near), None)


def _pair(frame: SliceGeometry, keyword: str) -> tuple[float, float] | None:
    """An attribute that gives rows, then columns. Some scanners write one number for both, and some zeros."""
    numbers = frame.numbers(keyword)
    return (float(numbers[0]), float(numbers[-1])) if len(numbers) and numbers.all() else None


def _ultrasound_scale(dataset: "Dataset") -> Scale | None:
    """The steps of the largest region that shows tissue; the others hold traces against time, or a zoom."""
    regions = dataset.get("SequenceOfUltrasoundRegions") or []
    images = [
        region
        for region in regions
        if region.get("RegionSpatialFormat", _TISSUE) == _TISSUE
        and region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES
    ]
    if not images:
        return Scale().noting("unused-header", "No ultrasound region is an image in centimetres.") if regions else None
    boxes = [
        [region.get(f"RegionLocation{edge}", 0) for edge in ("MinY0", "MaxY1", "MinX0", "MaxX1")] for region in images
    ]
    largest = int(np.argmax([(bottom - top) * (right - left) for top, bottom, left, right in boxes]))
    scale = Scale([10 * abs(images[largest].get(f"PhysicalDelta{axis}", 0)) for axis in "YX"], "mm")
    top, bottom, left, right = boxes[largest]
    if bottom - top + 1 >= dataset.Rows and right - left + 1 >= dataset.Columns:
        return scale
    text = f"The spacing holds only in the ultrasound region: rows {top} to {bottom}, columns {left} to {right}."
    return scale.noting("assumed-spacing", text)

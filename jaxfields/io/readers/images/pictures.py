"""PNG and JPEG, through Pillow.

The format classes are used directly because `Image.open` applies a pixel limit of its own, below ours.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxfields.io.extras import require
from jaxfields.numerics.notices import Notice

from ..integrity import check_picture_ends, check_png
from ..maps.raster import scale_of_picture
from ..measurement import Measurement, on_grid
from ..request import ReadRequest, check_size, choose
from .colour import LOSSY_NOTICE, flatten
from .resolution import print_resolution

if TYPE_CHECKING:
    from PIL.Image import Image

_PNG_DEPTH_OFFSET = 24
_PNG_GREY = 0
_EXIF_ORIENTATION = 0x0112
# For each EXIF orientation: whether to transpose, then the axes to reverse.
_UPRIGHT = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


def read_png(request: ReadRequest) -> Measurement:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(request.path) as image:
        check_size((image.height, image.width))
        check_png(request.path.read_bytes())
        image.seek(choose("frame", [""] * image.n_frames, request.select))
        if _has_deep_channels(request.path):  # Pillow would keep only their upper 8 bits.
            require("A 16-bit PNG with colour or alpha", "imagecodecs")
            from imagecodecs import png_decode

            pixels = png_decode(request.path.read_bytes())
        else:
            pixels = _channels(image)
        return _upright(image, pixels, [], request)


def read_jpeg(request: ReadRequest) -> Measurement:
    from PIL.JpegImagePlugin import JpegImageFile

    choose("image", [""], request.select)
    with JpegImageFile(request.path) as image:
        check_size((image.height, image.width))
        check_picture_ends(request.path.read_bytes(), "JPEG")
        return _upright(image, _channels(image), [LOSSY_NOTICE], request)


def _has_deep_channels(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(_PNG_DEPTH_OFFSET)
        depth, colour_type = file.read(2)
    return depth == 16 and colour_type != _PNG_GREY


def _channels(image: "Image") -> NDArray:
    """The pixels as (rows, columns, channels), with palettes and transparent colours resolved."""
    if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip
        grey = np.asarray(image)
        if "transparency" in image.info:
            return np.dstack([grey, grey != image.info["transparency"]])
        return grey[..., None]
    if image.has_transparency_data:
        return np.asarray(image.convert("RGBA"))
    return np.atleast_3d(np.asarray(image if image.mode in ("1", "L", "RGB") else image.convert("RGB")))


def _upright(image: "Image", pixels: NDArray, notices: list[Notice], request: ReadRequest) -> Measurement:
    """Turn the picture as viewers do, so that directions match what the user sees."""
    values, remarks = flatten(pixels)
    scale = scale_of_picture(request, str(image.format), values.shape) or print_resolution(
        *image.info.get("dpi", (1, 1))
    )
    if turn := _UPRIGHT.get(image.getexif().get(_EXIF_ORIENTATION, 1)):
        transpose, reversed_axes = turn
        values = np.flip(values.T if transpose else values, reversed_axes)
        remarks.append(Notice("orientation", "The picture was turned upright, as its EXIF orientation asks."))
        scale = scale._replace(spacing=None)  # A world file describes the picture as it is stored.
    return on_grid(values, scale, notices=notices + remarks)

"""NetCDF files of the classic kind, through xarray. NetCDF-4 is HDF5."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxfields.io.extras import installed

from ..instruments.library import read_embedded
from ..measurement import Measurement
from ..request import ReadRequest, Unreadable, brief
from .variables import Variable, header_lines, measure

if TYPE_CHECKING:
    import xarray


def read_classic(request: ReadRequest) -> Measurement:
    import xarray
    from scipy.io import netcdf_file

    try:
        with request.path.open("rb") as file:
            netcdf_file(file, mmap=True).close()
    except (ValueError, IndexError, KeyError) as error:  # xarray also raises these for sound files that it dislikes.
        raise Unreadable("damaged-file", f"the NetCDF file is truncated or damaged ({brief(error)})") from error
    # An absolute path cannot be taken for an address, and lets the file be mapped rather than loaded.
    with xarray.open_dataset(request.path.absolute(), engine="scipy", decode_cf=False) as dataset:
        is_topography = "heights" in dataset and "x" in dataset.variables and "length" in dataset["x"].attrs
        if is_topography and installed("SurfaceTopography"):  # That library's own layout has a mask and no positions.
            return read_embedded(request, "SurfaceTopography NetCDF", "nc")
        variables = [
            Variable(str(name), tuple(map(str, array.dims)), array.shape, array.attrs, partial(_load, array))
            for name, array in dataset.variables.items()
            if array.dtype.kind in "buif" or "grid_mapping_name" in array.attrs
        ]
        return measure(variables, lambda _: header_lines(dataset.attrs), request)


def _load(array: "xarray.Variable", index: tuple[int, ...]) -> NDArray:
    return np.array(array[index])

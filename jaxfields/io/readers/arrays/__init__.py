"""Arrays in containers: NumPy, MATLAB, HDF5 and NetCDF."""

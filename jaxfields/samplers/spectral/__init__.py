"""The split-spectral sampler: one 2-D FFT, a few thousand plane waves and a short-range correction."""

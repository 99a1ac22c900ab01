"""Quadrature, safe powers, FFT sizes, white noise and argument checks."""

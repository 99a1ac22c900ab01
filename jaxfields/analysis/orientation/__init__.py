"""The direction of a texture, from its Riesz wavelet coefficients."""

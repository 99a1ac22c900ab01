"""Any model with a spectral density, at very many scattered points."""

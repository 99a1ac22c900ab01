"""Models that are not Gaussian: a given histogram, and a given texture."""

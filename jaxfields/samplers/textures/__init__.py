"""Samplers that give a Gaussian field a histogram or a texture."""

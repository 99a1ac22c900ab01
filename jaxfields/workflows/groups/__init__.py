"""Comparing the texture of two groups of images. It all runs on the host, so no shape needs compiling."""

"""The statistics of a texture, which analysis measures and a sampler matches."""

"""Samplers for any model that is given by its density, and periodic fields."""

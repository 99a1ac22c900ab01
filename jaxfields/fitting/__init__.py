"""Data and a model in, a fitted model with errors out."""

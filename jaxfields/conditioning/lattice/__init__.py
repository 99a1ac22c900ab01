"""The matrix-free posterior of a field on a large grid: FFTs on a padded torus, and conjugate gradients."""

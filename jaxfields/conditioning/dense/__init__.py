"""The exact posterior of up to 5,000 values, by Cholesky factorisation."""

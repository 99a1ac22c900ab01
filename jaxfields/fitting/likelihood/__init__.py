"""The restricted likelihood of any Gaussian model: exact on small data, and by Vecchia's approximation elsewhere."""

"""The posterior of any model at any sites, from the sparse precision of Vecchia's approximation."""

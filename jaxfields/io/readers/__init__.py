"""One folder for each family of formats. None imports JAX, or its own library before it is needed."""

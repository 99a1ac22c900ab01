"""Maps of a texture's local parameters."""

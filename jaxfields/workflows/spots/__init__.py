"""Spots in texture: how faint a disc may be and still stand out, and where such discs are."""

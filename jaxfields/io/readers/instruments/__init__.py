"""Height maps and profiles in the formats of the instruments that measure them."""

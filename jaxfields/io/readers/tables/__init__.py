"""From a table of numbers, wherever it was stored, to a series, an image or scattered points."""

"""Any window of one endless field, as a sum of octaves whose noise is a function of position."""

"""Pictures and microscopy: PNG, JPEG and TIFF."""

"""Medical images: DICOM and NIfTI."""

"""Power spectra of series, images and volumes."""

"""xarray in and out: axes, missing values, classes, CF metadata and files."""

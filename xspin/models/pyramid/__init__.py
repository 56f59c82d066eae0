"""Image pyramids, and the smooth interpolation that they give."""

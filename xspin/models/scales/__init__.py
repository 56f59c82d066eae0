"""The block-spin pyramid, by which wide gaps learn from coarse scales."""

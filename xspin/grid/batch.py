"""What a batch of slices must know of the whole stack to give the same bits.

The command works through a long stack in batches. It leaves these two entries in the
``encoding`` of each batch, which xarray hands down to the verb unchanged.
"""

SLICE_NUMBERS = "xspin_slice_numbers"
"""Each slice's number in the whole stack, which chooses its random numbers. It is an
array over the dimensions that are not spatial, in the array's order."""

THRESHOLDS = "xspin_thresholds"
"""The thresholds that the whole stack gives for ``classes`` and ``binning``."""

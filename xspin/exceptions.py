"""The categories of xspin's warnings, by which they can be filtered."""


class ConvergenceWarning(RuntimeWarning):
    """The solver stopped short of its tolerance."""


class InputWarning(UserWarning):
    """The call ran, but its data or arguments are probably not what was meant."""


class MemoryWarning(RuntimeWarning):
    """The call may hold much more than a few chunks in memory, or fill the disk."""


class GeometryWarning(InputWarning):
    """The dimensions that were taken for the grid may not be a map."""


class MaskWarning(InputWarning):
    """The mask leaves little or nothing to work with."""


class MissingValueWarning(InputWarning):
    """Gaps may have been taken for observations, or observations for gaps."""


class ClassesWarning(InputWarning):
    """The classes do not suit the values, or categories are treated as numbers."""


class ValuesWarning(InputWarning):
    """The values are of a kind that plain averaging gets wrong."""


class CloudWarning(InputWarning):
    """The observations beside the gaps are spoilt, as by clouds that a mask missed."""


class ValidationWarning(InputWarning):
    """The scores of ``validate`` rest on too few pixels."""

"""The categories of xspin's warnings, by which they can be filtered."""


class ConvergenceWarning(RuntimeWarning):
    """The solver stopped short of its tolerance."""


class InputWarning(UserWarning):
    """The call ran, but its data or arguments are probably not what was meant."""


class MemoryWarning(RuntimeWarning):
    """The call may hold much more than a few chunks in memory."""

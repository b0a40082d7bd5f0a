"""The warnings of reading and writing files."""

from irtd_jax.cautions import IRTDWarning


class ReadingWarning(IRTDWarning):
    """A file may mean something other than what was read from it."""


class TimeWarning(ReadingWarning):
    """Times can be read in more than one way, or one lies far from all the others."""


class LossWarning(IRTDWarning):
    """The output cannot hold something that the input has."""

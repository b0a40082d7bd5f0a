"""The warnings' classes, by which users filter them, and how one is raised."""

import inspect
import itertools
import os
import traceback
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class IRTDWarning(UserWarning):
    """The base of every warning that this package raises."""


def warn(warning: IRTDWarning) -> None:
    """Warn at the user's own line, since Python shows a warning once for each place."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    ours = itertools.takewhile(lambda file: file.startswith(_PACKAGE), files)
    warnings.warn(warning, stacklevel=len(list(ours)) + 1)

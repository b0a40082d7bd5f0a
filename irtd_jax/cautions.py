"""The warnings' classes, by which users filter them, and how one is raised."""

import inspect
import itertools
import os
import traceback
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class IRTDWarning(UserWarning):
    """The base class of every warning that this package raises. Filter by it, or by a subclass.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", IRTDWarning)
    ...     warnings.warn(OutlierWarning("This is not shown."))
    """


def warn(warning: IRTDWarning) -> None:
    """Warn at the user's own line, since Python shows a warning once for each place."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    ours = itertools.takewhile(lambda file: file.startswith(_PACKAGE), files)
    warnings.warn(warning, stacklevel=len(list(ours)) + 1)


class EmptySliceWarning(IRTDWarning):
    """A slice holds no observation, so its values are a guess."""


class TooFewObservationsWarning(IRTDWarning):
    """The observations are too few to find a model, or to vouch for it."""


class UndeterminedWarning(IRTDWarning):
    """The observations leave some of the holes free, as where two groups share nothing; or an
    operator hides part of the model."""


class ConvergenceWarning(IRTDWarning):
    """The fit was stopped by ``max_iter``."""


class RankLimitWarning(IRTDWarning):
    """The rank is held at ``max_rank``, or none reaches ``max_error``."""


class OutlierWarning(IRTDWarning):
    """Outliers, which a fit has discounted or a survey has kept, hold much of the data's energy."""


class RepeatedValueWarning(IRTDWarning):
    """An extreme value repeats, as a code for missing does."""


class UnlistedZerosWarning(IRTDWarning):
    """A list holds only ones, so what it leaves out may be zero and not missing."""


class PrecisionWarning(IRTDWarning):
    """The values differ too little for their floating-point type."""


class MisfitWarning(IRTDWarning):
    """The data contradicts the model: it is not symmetric or not non-negative as was asked, its
    zeros stand for values under a threshold, or its measurements cannot be met."""


class ComponentsWarning(IRTDWarning):
    """A fit's CP components are not determined, cancel, are too many to read, or do not suit it."""

"""The result of a survey."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from irtd_jax.analysis.consistency import in_percent
from irtd_jax.fit import Fit
from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.surveying.rule import RULE, Diagnostics

if TYPE_CHECKING:
    import pandas

    # The method decides. A type checker would make every caller narrow a union, so it sees none.
    AnyFit: TypeAlias = Any
else:
    AnyFit = Fit | Parafac2Fit

# The table's columns, each with its heading and its format in print.
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "components": ("components", str),
    "explained_variance": ("explained", "{:.2%}".format),
    "above_noise": ("above noise", "{:,.1f}".format),
    "elbow": ("elbow", "{:,.1f}".format),
    "core_consistency": ("consistency", lambda percent: in_percent(percent / 100)),
    "split_halves": ("halves", "{:.2f}".format),
    "restarts": ("restarts", "{:.0%}".format),
    "cancelling": ("cancelling", "{:z.2f}".format),
    "believed": ("believed", lambda flag: "yes" if flag else "no"),
    "verdict": ("verdict", str),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Models of 1, 2, 3, ... components, their diagnostics, and the count to believe.

    Printing it shows the table, and `plot` draws it.

    Attributes:
        rank: The suggested number of components, which may be 0.
        reason: One sentence that says why.
        fits: The `Fit` or `Parafac2Fit` of each count, so that ``fits[3]`` has three components.
        left_out: For each diagnostic that does not apply to some count, the reason.

    >>> import irtd_jax as irtd
    >>> noise = np.random.default_rng(0).normal(size=(12, 10, 8))
    >>> irtd.survey(noise, max_rank=2).reason
    'No count is believed: with 1 component the gain is no more than noise could give.'
    """

    rank: int
    reason: str
    fits: Mapping[int, AnyFit]
    left_out: Mapping[str, str]
    _table: Sequence[Diagnostics]
    _samples: int | None
    # The factors of the two halves in the median split, matched to the suggested components.
    _halves: Sequence[dict[int, np.ndarray]]

    def to_pandas(self) -> "pandas.DataFrame":
        """The diagnostics, with a row for each count. One that does not apply is NaN.

        The columns are ``explained_variance``, ``above_noise``, ``elbow``, ``core_consistency`` in
        percent, ``split_halves``, ``restarts``, ``cancelling``, ``believed`` and ``verdict``.

        >>> import irtd_jax as irtd
        >>> noise = np.random.default_rng(0).normal(size=(12, 10, 8))
        >>> irtd.survey(noise, max_rank=2).to_pandas()["verdict"].to_dict()
        {1: 'noise', 2: 'noise'}
        """
        import pandas as pd

        return pd.DataFrame(records(self)).set_index("components")

    def __repr__(self) -> str:
        rows = printed_rows(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in rows)
        notes = (f"{name}: {why}" for name, why in self.left_out.items())
        return "\n".join([*lines, *notes, f"Suggested: {self.rank}. {self.reason}"])


def records(survey: Survey) -> list[dict[str, Any]]:
    """The table, as a dictionary for each count."""

    def record(own: Diagnostics) -> dict[str, Any]:
        fields = own._asdict() | {"believed": RULE.believes(own), "verdict": RULE.verdict(own)}
        fields |= {"core_consistency": 100 * own.core_consistency}
        return {name: fields[name] for name in _COLUMNS}

    return [*map(record, survey._table)]


def printed_rows(survey: Survey) -> list[list[str]]:
    """The table as text, under its headings."""

    def text(value: Any, form: Callable[[Any], str]) -> str:
        return "-" if isinstance(value, float) and math.isnan(value) else form(value)

    rows = ([text(own[n], form) for n, (_, form) in _COLUMNS.items()] for own in records(survey))
    return [[heading for heading, _ in _COLUMNS.values()], *rows]

"""What an equation costs when it is interpreted, in the time of one NumPy call on scalars, which is
about a microsecond. The rates are measured, and need only be right to a factor of two.

Products and factorisations count only their entries: their arithmetic is no faster compiled.
"""

from collections.abc import Sequence
from typing import Any

from irtd_jax.execution.rules import ENTRYWISE

ENTRIES_PER_CALL = 2500
TRIPS = 4  # that are expected of a loop whose length is not known

_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "dynamic_slice"}
# For the primitives that work by index: the operand, or the result, whose entries they visit; and
# how many plain entries a visit is worth.
_INDEXED = {"gather": (-1, 1), "sort": (0, 10), "scatter": (2, 5), "scatter-add": (2, 5)}


def work_of(name: str, ins: Sequence[Any], outs: Sequence[Any]) -> float:
    """The cost of the primitive ``name``, for operands and results of these types."""
    avals = *ins, *outs
    work = 1.0 if name in ENTRYWISE else 2.0
    if name in _VIEWS:
        return work
    entries = ins[1].size if name == "dynamic_update_slice" else max(a.size for a in avals)
    if name in _INDEXED:
        place, price = _INDEXED[name]
        entries = price * avals[place].size + outs[0].size
    return work + entries / ENTRIES_PER_CALL

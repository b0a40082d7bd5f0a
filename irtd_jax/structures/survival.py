"""Which slices or terms the penalty keeps.

Energies x = p e / w are in the penalty's unit, in which the log keeps a slice whose least-squares
energy is above 4.
"""

from jax import Array

from irtd_jax.penalties import Penalty

MOST_SHRINKAGE = 20  # the slope g′ past which the penalty would finish a slice anyway
ASKED_SHARE = 0.003  # of the penalty, on a slice that was asked for: enough to solve by
LEAST_RIDGE = 1e-3  # of w: a penalty that levels off would leave an empty row unsolved
LEAST_VARIANCE = 10  # roundings: the least σ² under which the penalty is still felt


def survives(energies: Array, penalty: Penalty) -> Array:
    """Whether each slice of the shrunk energy x is not dying, and would pass the log's bar."""
    slopes = penalty.slope(energies)
    return (slopes < MOST_SHRINKAGE) & (energies * (1 + slopes) ** 2 > 3.99)


def asked_share(quadratic: bool) -> float:
    """The share of the penalty on a slice that was asked for. Under a link function it is all:
    the likelihood alone may have no maximum, as where a slice's counts are nearly all zero."""
    return ASKED_SHARE if quadratic else 1.0

"""The ways of filling, one to a file, behind the interface `fold.Candidate`."""

from collections.abc import Sequence

from irtd_jax.filling.candidates.diffusion import Diffusion
from irtd_jax.filling.candidates.folded import FoldedProcess
from irtd_jax.filling.candidates.kernel import KernelRidge
from irtd_jax.filling.candidates.line import Line
from irtd_jax.filling.candidates.low_rank import LowRank, LowRankResidual
from irtd_jax.filling.candidates.mean import Mean
from irtd_jax.filling.candidates.neighbours import NearestNeighbours
from irtd_jax.filling.candidates.periodic import DailyMean, YearlyMean
from irtd_jax.filling.candidates.process import Pooled, Smoothed, Standardised, Warped
from irtd_jax.filling.fold import Candidate


def candidates(order: int) -> list[Candidate]:
    """Every candidate for data of ``order`` modes, the cheapest first."""
    simple = [Mean(), *map(Line, range(order)), DailyMean(), YearlyMean()]
    processes = [Standardised(), Pooled(), Warped(), Smoothed(), FoldedProcess()]
    on_a_process: list[Candidate] = [Diffusion(), NearestNeighbours(), KernelRidge()]
    return [*simple, *processes, *on_a_process, LowRank(), LowRankResidual()]


def checked_ways(ways: Sequence[str] | str | None) -> frozenset[str] | None:
    """The names that the user chose, or None for all."""
    if ways is None:
        return None
    names = list(dict.fromkeys(candidate.name for candidate in candidates(1)))
    if not isinstance(ways, str | list | tuple | set | frozenset | dict):
        raise TypeError(f"ways must be a list of names, such as ['field', 'mean'], not {ways!r}")
    chosen = [ways] if isinstance(ways, str) else list(ways)
    unknown = [f"there is no way {way!r}" for way in chosen if way not in names]
    if unknown or not chosen:
        problem = unknown[0] if unknown else "ways is empty"
        raise ValueError(f"{problem}: choose from {', '.join(map(repr, names))}")
    return frozenset(chosen)

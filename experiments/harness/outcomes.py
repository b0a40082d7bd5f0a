"""Comparing the outcomes of several methods."""

from collections.abc import Mapping, Sequence

import numpy as np

from experiments.harness.store import Outcome


def mean_score(outcomes: Sequence[Outcome]) -> float:
    """The mean over draws; a failed fit scores infinity, so that it never wins."""
    return float(np.nan_to_num(np.mean([o.score for o in outcomes]), nan=np.inf, posinf=np.inf))


def error_cells(best: Mapping[str, Sequence[Outcome]], keys: Sequence[str]) -> list[str]:
    """Each method's mean score, the lowest in bold, and a blank where it did not take part."""
    cells = {key: f"{mean_score(outcomes):#.3g}".rstrip(".") for key, outcomes in best.items()}
    lowest = min(cells.values(), key=float)
    return [f"**{lowest}**" if cells.get(key) == lowest else cells.get(key, "") for key in keys]

"""The thresholds of the search for a Tucker rank, some of which the other searches share."""

import dataclasses

from jax import Array


@dataclasses.dataclass(frozen=True)
class SearchRules:
    """Energies x = p e / w_n are in the penalty's unit, as in `structures.survival`."""

    least_start: int = 4  # slices proposed in each mode at the start
    most_start: int = 16
    # The same where spare slices would take outliers, which show only once the bulk is fitted; or
    # would linger where an operator hardly sees them.
    cautious_start: int = 2
    ample: int = 8  # observations for each free number that the start keeps
    long_list_ample: int = 4  # the same where rounds cost more than spare slices do
    scarce: int = 6  # the same ratio, below which new slices need protection
    trusted: int = 3  # the same ratio, below which a spare slice can fit the data exactly
    # Free numbers for each observation that the start, and a later round, may use up. A slice that
    # is fitted to the last few takes the noise with it, and looks exact.
    most_freedom: tuple[float, float] = 0.5, 0.9
    ramp_length: int = 4  # iterations over which a protected slice meets the full penalty
    # Where a spare slice could fit the data exactly, the penalty's σ² falls no faster than this in
    # a round's first and later iterations.
    first_fall: float = 0.01
    fall: float = 0.8
    longest_round: int = 16  # iterations after which a round that gained is followed by another
    calm: float = 0.15  # the change, in standard errors, below which the next round may begin
    promising: float = 0.55  # the share of the energy needed to survive that a new slice must show

    def needed(self, unexplained: Array) -> Array:
        """The observations for each free number, below which data is scarce for a fit that leaves
        this share of its energy ``unexplained``."""
        return self.scarce * (5 * unexplained).clip(1)


SEARCH = SearchRules()

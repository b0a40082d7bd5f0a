"""Whether one Gaussian noise suits the data. The test is cheap, since most data passes it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.branching import when
from irtd_jax.constants import (
    ALIKE,
    ALONE,
    FINEST,
    GROSS_IN_DATA,
    GROSS_IN_RESIDUAL,
    KURTOSIS,
    LARGEST_SIGNAL,
    LEAST_SPARE,
    NEGLIGIBLE,
    SHORT_MODE,
    SHUT_OUT,
)
from irtd_jax.methods import rounds
from irtd_jax.methods.state import State
from irtd_jax.methods.uneven import View, free_modes
from irtd_jax.observations import Observations
from irtd_jax.tucker import full_rank
from irtd_jax.updates import scales
from irtd_jax.updates.noise import degrees_of_freedom


class Symptoms(NamedTuple):
    """What a round's residual shows."""

    gross: Array  # more rank would only be spent on the noise
    slight: Array  # it matters, if this residual is all that the fit will leave
    signal: Array  # neighbours miss alike, so the residual is detail that the rank does not hold
    plain: Array  # it is even noise and nothing else, and there is enough of it to tell


def examine(
    data: Observations,
    seen: View,
    state: State,
    starting: Array,
    stalled: Array,
    scaled: Any,
    robust: bool,
) -> Symptoms:
    """Look for uneven slices in the ``scaled`` modes, and if ``robust`` for wrong values."""
    sampling = data.sampling
    arrays = seen.data.values, seen.misses, seen.evidence if data.weighted else None

    def squares(arrays: tuple) -> Array:
        values, misses, evidence = arrays
        sizes = jnp.where(starting, values, misses) ** 2
        return sizes if evidence is None else evidence * sizes

    counts = scales.stacked(sampling.counts)
    counts = scales.slice_table(data, seen.evidence) if data.weighted else counts
    sums = scales.slice_table(data, arrays, squares)
    total, leverages = jnp.sum(counts[0]), scales.row_leverages(state.factors)
    variance = jnp.sum(sums[0]) / total

    spare = counts * (1 - scales.absorbed_share(leverages, state.rank, counts, sampling))
    logs = scales.safe_log(sums / jnp.maximum(spare, 1e-3))
    information = jnp.where(sums > 0, spare / 2, 0)
    uneven = scales.unevenness(logs, information)
    scaled = scaled if state.noise is None else free_modes(state.noise, scaled)
    # In the data, one wild value shows as a loud slice.
    uneven = jnp.where(scaled | (starting & robust), uneven, 0)
    fourth_powers, peak = data.tail(arrays, squares)
    kurtosis, peak = fourth_powers / total / variance**2, peak / variance
    heavy = robust & (
        (kurtosis > KURTOSIS + 20 / jnp.sqrt(total)) | (peak > 2 * jnp.log(total) + 16)
    )

    def signs_of_signal(_: Any) -> tuple[Array, Array]:
        chance = 5 * jax.lax.rsqrt(total * sampling.fraction)
        # Components that max_rank shuts out make every mode uneven, beyond what the tails explain.
        capacity = np.array(state.core.shape, np.int32)
        capped = jnp.any(
            (state.rank == capacity) & (capacity < np.array(full_rank(data.shape), np.int32))
        )
        everywhere = scales.unevenness(logs, information * 2 / jnp.maximum(kurtosis - 1, 2))
        shut_out = capped & jnp.all((everywhere > SHUT_OUT) | (sampling.lengths < SHORT_MODE))
        return data.likeness(seen.residual) > ALIKE + chance, shut_out

    no, matters = jnp.zeros((), bool), heavy | jnp.any(uneven > NEGLIGIBLE)
    matters = matters if state.noise is None else matters | state.noise.learning
    alike, shut_out = when(matters & ~starting, signs_of_signal, (no, no))
    signal, worst = alike | shut_out, jnp.max(jnp.where(alike & state.ordered, 0, uneven))
    worst = jnp.where(shut_out & (worst < GROSS_IN_DATA), 0, worst)
    gross = jnp.where(starting, worst > GROSS_IN_DATA, stalled & (worst > GROSS_IN_RESIDUAL))
    slight = jnp.where(
        signal,
        (worst > GROSS_IN_RESIDUAL) | (heavy & (peak > LARGEST_SIGNAL**2)),
        (worst > NEGLIGIBLE) | heavy,
    )
    # A wrong value that the model has taken up leaves no residual, but a slice of its own.
    # A fibre of them has one in every mode but its own, and a slice in a large unit in one mode.
    room = 1 - state.rank.astype(data.dtype) / sampling.lengths
    alone = jnp.sum((1 - jnp.max(leverages, axis=1) < ALONE * room) & (room > 0))
    fibre = alone >= max(2, len(data.shape) - 1)
    spike = robust & (rounds.has_spike(state, sampling) | fibre) & ~starting
    noisy = starting | (variance > FINEST**2)
    enough = total > LEAST_SPARE + degrees_of_freedom(state.rank, sampling.lengths)
    gross, slight = (enough & (spike | (found & noisy)) for found in (gross, slight & ~starting))
    return Symptoms(
        gross, slight, signal, enough & noisy & ~(gross | slight | signal | (alone > 0))
    )


def judged(found: Symptoms, state: State) -> tuple[Array, Array, Array]:
    """For a fit under even noise: its round's doubt, suspicion and alarm.

    Slices of very unlike sizes may be in mixed units, or may be peaks above one floor of noise. So
    such data has two rounds in which to leave a plain residual.
    """
    search, starting = state.search, rounds.is_starting(state)
    suspect = jnp.where(starting, found.gross, search.suspect)
    unexplained = suspect & ~found.plain
    overdue = rounds.is_stalled(state) | rounds.has_grown(state)
    alarm = ~starting & jnp.where(
        suspect, found.gross | (unexplained & overdue), found.gross & ~search.patient
    )
    return found.slight | unexplained, suspect, alarm

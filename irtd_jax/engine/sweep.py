"""One pass of block coordinate descent: the cores, then each factor in turn."""

import functools
import operator
from typing import Any, NamedTuple

from jax import Array

from irtd_jax.engine.problem import Problem
from irtd_jax.engine.source import users
from irtd_jax.engine.state import EvenPrecisions, Solves, State
from irtd_jax.observations.even import Even, by_row


class Swept(NamedTuple):
    """The result of a sweep."""

    model: Any
    structure: Any
    precisions: dict[int, Any]  # of each factor's rows, as `Rows` has them
    even: dict[int, EvenPrecisions]  # the same in R² numbers, for the factors that allow it


def sweep(structure: Any, problem: Problem, model: Any, exact: bool = False) -> Swept:
    """Decrease ``problem``'s objective in each block of ``model``.

    A factor's rows solve the sum of the normal equations of the sources that have it, each over
    its σ². Unless ``exact``, a prior's iterative solver may stop early.
    """
    model, structure = structure.core_step(problem, model)
    row_problem, precisions, even = structure.row_problems(problem, model), {}, {}
    for factor, prior in problem.priors.items():
        grams, targets, places = {}, {}, users(factor, problem.modes)
        for k, mode in places:
            own, right = problem.row_equations(k, problem.own_model(model, k), mode)
            grams[k], targets[k] = (problem.weighted(k, each) for each in (by_row(own), right))
        sums = (functools.reduce(operator.add, each.values()) for each in (grams, targets))
        posed = row_problem(structure, model, factor, *sums)
        if isinstance(own, Even) and posed.grams is grams.get(0):  # nothing was added to them
            posed, even[factor] = posed._replace(even=own), EvenPrecisions(own, posed.precision)
        if coupling := problem.coupling(k, problem.own_model(model, k), mode, own):
            posed = posed._replace(coupling=coupling)  # such a source is fitted alone
        rows = prior.solve(posed, exact)
        new, structure = structure.took_rows(problem, model, factor, posed, rows, grams)
        # A factor that stands c times in a source moves in all c places, so by 1/c of the step.
        if (copies := problem.modes[places[0][0]].count(factor)) > 1:
            new = model.factors[factor] + (new - model.factors[factor]) / copies
        model = model._replace(factors=model.factors | {factor: new})
        precisions[factor] = rows.precisions
    return Swept(model, structure, precisions, even)


def after_sweep(state: State, swept: Swept, objective: Array) -> State:
    """The state at the ``swept`` model, with the row solves behind it if it keeps them."""
    if (solves := state.solves) is not None:
        brief = [n for n, kept in solves.precisions.items() if isinstance(kept, EvenPrecisions)]
        precisions = swept.precisions | {n: swept.even[n] for n in brief}
        solves = Solves(precisions, state.noises[0].variance)
    return state.replace(
        model=swept.model, structure=swept.structure, solves=solves, objective=objective
    )

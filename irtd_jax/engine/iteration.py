"""The iteration, the beginning of a round, and the map whose fixed point a fit is."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.engine.model import ByFactor, Estimate, Model, rescaled_rows
from irtd_jax.engine.problem import Easing, Problem
from irtd_jax.engine.source import Sources, seen_rows
from irtd_jax.engine.state import State, status_after
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.base import overshoot_test
from irtd_jax.likelihoods.damping import retried
from irtd_jax.likelihoods.working import Working

Workings = Sequence[Working]


def iterate(sources: Sources, state: State, tol: Array) -> State:
    """One iteration of the model that the search is trying."""
    return state.search.tried(functools.partial(_iterate, sources), sources, state, tol)


def _iterate(sources: Sources, state: State, tol: Array) -> State:
    """Linearise the likelihoods, sweep, fix the gauge, prune, and let the search judge."""
    workings, learned = _linearised(sources, state)
    easing = state.search.easing(sources, state)

    def step(workings: Workings) -> tuple[State, State]:
        problem, start = posed(sources, workings, state, easing, tol)
        swept, report = state.structure.guarded(problem, start, exact=False)
        moved, bases = swept.structure.gauge(sources, _under(learned, swept))
        moved = moved.after_change_of_basis(bases).replace(iteration=state.iteration + 1)
        change = state.structure.distance(problem, _converted(learned, state), moved.model)
        if state.averaged is not None:
            held = state.structure.averaging_held(problem, moved, change, report)
            moved = moved.replace(averaged=state.averaged & held)
        new = moved.structure.pruned(problem, moved)
        new, converged = state.search.judged(problem, state, new, change, report, tol)
        return new.replace(status=status_after(converged, new.objective + jnp.sum(change))), moved

    new = _damped(sources, state, workings, step)
    if state.averaged is None:
        return new
    undone = state.replace(averaged=new.averaged)
    return jax.tree.map(functools.partial(jnp.where, new.averaged), new, undone)


def begin_round(sources: Sources, state: State) -> State:
    """Bring each working problem to unit RMS, let the search move, and look for ordered modes."""
    pairs = zip(sources, state.parts, strict=True)
    levelled = [part.likelihood.levelled(source.working(part)) for source, part in pairs]
    workings, levels = zip(*levelled, strict=True)
    state = state.divided(levels)
    variances = [jnp.where(state.is_starting, 1, noise.variance) for noise in state.noises]
    state = state.with_noises(variance=variances)

    def step(workings: Workings) -> tuple[State, State]:
        return (state.search.moved(sources, workings, state),) * 2

    new = with_order(sources, _damped(sources, state, workings, step))
    return new.replace(status=status_after(new.search.settled, new.objective))


def fixed_point_map(sources: Sources, state: State, solution: State) -> State:
    """An iteration at a fixed rank, of which ``solution`` is an isolated fixed point."""
    likelihoods = [
        source.tied(noise.likelihood.rebuilt(source.family, source.data))
        for source, noise in zip(sources, state.noises, strict=True)
    ]
    state = state.with_noises(likelihood=likelihoods).replace(search=state.search.matured())
    state = state.structure.gauge(sources, state)[0]
    workings, learned = _linearised(sources, state)
    problem, start = posed(sources, workings, state, state.search.easing(sources, state), None)
    swept = state.structure.guarded(problem, start, exact=True)[0]
    moved, bases = swept.structure.aligned(sources, _under(learned, swept), solution)
    return moved.after_change_of_basis(bases)


def finish(sources: Sources, state: State) -> tuple[Estimate, ...]:
    """Each source's model as `Fit` promises it."""
    return state.structure.finished(sources, state.search.concluded(sources, state), state.model)


def covariances(sources: Sources, state: State) -> ByFactor | None:
    """The rows' covariances, where the sweeps have not given them and the structure can."""
    return state.structure.covariances(sources, state)


def posed(
    sources: Sources, workings: Workings, state: State, easing: Easing, tol: ArrayLike | None = 1
) -> tuple[Any, State]:
    """The structure's `Problem`, and the state with the noise that the ``workings`` show."""
    # σ² is that which the solves feel, which is right even if the user's weights are not.
    energies = [working.data.energy(working.residual) for working in workings]
    inflations = state.structure.inflations(state, sources, workings, energies)
    felt = map(state.structure.felt_inflation, inflations, sources, workings)
    variances = [
        jnp.maximum(inflation * energy / working.data.sampling.total, working.least_variance)
        for inflation, energy, working in zip(felt, energies, workings, strict=True)
    ]
    layout, method = (state.modes, state.priors, seen_rows(sources)), state.method
    plain = Problem(
        *layout, sources, workings, variances, method.strength, method.penalty, easing, None, tol
    )
    problem, errors = state.structure.posed(plain, state), [working.error for working in workings]
    deviations = [error * jnp.sqrt(each) for error, each in zip(errors, inflations, strict=True)]
    return problem, state.with_noises(
        variance=problem.variances, error=errors, deviation=deviations
    )


def with_order(sources: Sources, state: State) -> State:
    """The state with the factors that now look ordered. A new one unsettles the search."""
    seen, factors, whole = seen_rows(sources), state.model.factors, state.search.ranks.whole
    found = jnp.stack(
        [
            n in factors and n not in whole and state.method.is_ordered(n, factors[n], seen[n])
            for n in range(len(state.ordered))
        ]
    )
    settled = state.search.settled & ~jnp.any(found & ~state.ordered)
    return state.replace(ordered=state.ordered | found).searching(settled=settled)


def _linearised(sources: Sources, state: State) -> tuple[Workings, Sequence[Likelihood]]:
    pairs = [source.linearised(part) for source, part in zip(sources, state.parts, strict=True)]
    return [working for working, _ in pairs], [learned for _, learned in pairs]


def _converted(learned: Sequence[Likelihood], state: State) -> Model:
    """The state's model in the slices' units under the ``learned`` likelihoods."""
    shifts = [
        None if new.log_units is None else noise.likelihood.log_units - new.log_units  # type: ignore[operator]
        for noise, new in zip(state.noises, learned, strict=True)
    ]
    return state.model._replace(factors=rescaled_rows(state.model.factors, state.modes, shifts))


def _under(learned: Sequence[Likelihood], state: State) -> State:
    return state.replace(model=_converted(learned, state)).with_noises(likelihood=learned)


def _damped(
    sources: Sources,
    state: State,
    workings: Workings,
    step: Callable[[Workings], tuple[State, State]],
) -> State:
    """The first result of ``step``, which is retried with more precision where the second has
    overshot a likelihood that is not Gaussian."""
    tests = {
        k: overshoot_test(noise.likelihood, sources[k].data, state.part(k), workings[k])
        for k, noise in enumerate(state.noises)
        if not (noise.likelihood.QUADRATIC or noise.likelihood.ADDITIVE)
    }

    def attempt(stiffened: dict[int, Working]) -> tuple[State, dict]:
        result, tested = step([stiffened.get(k, working) for k, working in enumerate(workings)])
        return result, {k: tested.part(k) for k in tests}

    return retried(tests, attempt, state)

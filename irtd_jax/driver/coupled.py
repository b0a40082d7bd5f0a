"""`decompose_coupled`."""

from collections.abc import Sequence

import numpy as np

from irtd_jax.aliases import Data, Key, Weights
from irtd_jax.coupled_fit import CoupledFit
from irtd_jax.driver.fitting import fitting
from irtd_jax.driver.job import Job, Joint
from irtd_jax.entries import Entries, is_traced
from irtd_jax.execution.ledger import Compile, checked_compile
from irtd_jax.execution.program import outside_traces
from irtd_jax.inputs.coupling import Names
from irtd_jax.inputs.data import checked_key
from irtd_jax.methods.cp import CP
from irtd_jax.searches.rules import SEARCH
from irtd_jax.solver.controls import checked_stop
from irtd_jax.solver.coupled import DEFAULT, Likelihoods, checked_coupling


@outside_traces
def decompose_coupled(
    arrays: Sequence[Data | Entries],
    names: Names | None = None,
    method: CP = DEFAULT,
    max_rank: int | None = None,
    *,
    rank: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    key: Key = None,
    progress: bool | None = None,
    compile: Compile = "auto",
    likelihoods: Likelihoods = None,
    weights: Sequence[Weights] | None = None,
) -> CoupledFit:
    """CP models Y_k ≈ Σ_r λ_kr · a_r ∘ b_r ∘ ... of several arrays that share some modes.

    Modes of one name have one factor. Each array has its own unit, noise, holes and weights λ_k,
    so a component may be in some arrays and not in others. Where its data calls for one, an array
    also gets an offset: one more term, which is constant along the shared modes.

    Args:
        arrays: Each an array (I_1, ..., I_N) with NaN where missing, or `Entries`. Those of xarray
            and pandas are aligned by their labels, as by ``xarray.align(join="outer")``.
        names: For each array, its modes' names: letters, as in ``["ijk", "il"]``, or a sequence.
            xarray's dimensions serve by default.
        method: A `CP`. Its ``priors``, ``smooth``, ``scale`` and ``nonnegative`` number the modes
            in the order in which their names first appear.
        max_rank: A ceiling on the number of components in all the arrays together. Offsets are not
            counted.
        rank: Exactly this many.
        likelihoods: For each array, ``"gaussian"``, ``"counts"``, ``"binary"``, a `Likelihood`, or
            None for the method's. Under a link function, the model is that of the array's η.
        weights: For each array, its values' weights as in `decompose`, or None.

    ``max_iter``, ``tol``, ``key``, ``progress`` and ``compile`` are those of `decompose`.

    Returns:
        A tuple with a fit for each array, of the components that it holds. ``component_numbers``
        says which of the joint model's they are, so a number that two fits have is a shared
        component. An offset comes last, and has a negative number.

    >>> rng = np.random.default_rng(0)
    >>> a, b, c, d = rng.normal(size=(4, 20, 3))
    >>> tensor, matrix = np.einsum("ir,jr,kr->ijk", a, b, c), a[:, :2] @ d[:, :2].T
    >>> noisy = [x + rng.normal(0, 0.05, x.shape) for x in (tensor, matrix)]
    >>> first, second = decompose_coupled(noisy, ["ijk", "il"])
    >>> len(first.component_numbers), len(second.component_numbers)
    (3, 2)
    """
    own = checked_coupling(arrays, names, method, max_rank, rank, likelihoods, weights)
    if is_traced((own.givens, own.methods, tol, key)):
        raise TypeError(
            "decompose_coupled changes shapes as it runs, so it cannot be traced: under jit, vmap "
            "or grad, use irtd.solve_coupled(arrays, names, max_rank=...)"
        )
    stop = checked_stop(own.method, max_iter, tol)
    rough_tol, words = SEARCH.calm if tol is None else stop[1], np.asarray(checked_key(key))
    # An array may hold any number of the components, and an offset.
    ranks = (
        own.ranks
        if len(own.givens) == 1
        else own.ranks.replace(least=0 * own.ranks.least, most=own.ranks.most - len(own.givens) + 1)
    )
    jobs = tuple(
        Job(
            given,
            settings,
            ranks,
            *stop,
            None,
            words,
            compile=checked_compile(compile),
            rough_tol=rough_tol,
        )
        for given, settings in zip(own.givens, own.methods, strict=True)
    )
    joint = Joint(jobs, own.modes, own.method, own.ranks, own.numbers)
    for job in jobs:
        job.require_room(joint.first_capacity)
    with fitting(joint, progress, None) as run:
        return own.result(run.fits())

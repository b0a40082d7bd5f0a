"""`solve_coupled`, and the checks on coupled arrays that `decompose_coupled` shares."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.aliases import Data, Key, Scalar, Weights
from irtd_jax.coupled_fit import CoupledFit
from irtd_jax.engine.model import Modes, RankRange
from irtd_jax.engine.source import modes_with
from irtd_jax.entries import Entries, is_traced
from irtd_jax.fit import Fit
from irtd_jax.inputs import coupling
from irtd_jax.inputs.coupling import Names
from irtd_jax.inputs.data import checked_data
from irtd_jax.inputs.labels import Labels, labels_of
from irtd_jax.likelihoods import Likelihood
from irtd_jax.methods.cp import CP
from irtd_jax.observations import Given, split_of
from irtd_jax.solver.api import check_traceable, solved
from irtd_jax.solver.controls import checked_method, component_range
from irtd_jax.structures.terms import offset_count

DEFAULT = CP()
Likelihoods = Sequence[Likelihood | str | None] | None


class Coupling(NamedTuple):
    """Checked arrays, in the order of fitting: that of the highest order goes first, since its
    components are the best determined."""

    givens: Sequence[Given]
    methods: Sequence[Any]  # for each, the settings in its own modes, with its likelihood
    labels: Sequence[Labels]
    modes: Modes
    numbers: tuple[int, ...]  # each one's place in the user's list
    names: list[tuple[Hashable, ...]]  # in the user's order
    method: Any  # the joint one
    ranks: RankRange  # which count the places of the offsets

    def result(self, fits: Sequence[Fit]) -> CoupledFit:
        """The ``fits``, with their labels, in the user's order."""
        found = []
        for k in np.argsort(self.numbers):
            fit: Any = dataclasses.replace(fits[k], _labels=self.labels[k])
            if fit.component_numbers is None:  # a lone array's
                fit = dataclasses.replace(
                    fit, component_numbers=tuple(range(fit.weights.shape[-1]))
                )
            found.append(fit)
        return CoupledFit(found, self.names)


def solve_coupled(
    arrays: Sequence[Data | Entries],
    names: Names | None = None,
    method: CP = DEFAULT,
    *,
    max_rank: int | None = None,
    rank: int | None = None,
    max_iter: int | None = None,
    tol: Scalar | None = None,
    key: Key = None,
    likelihoods: Likelihoods = None,
    weights: Sequence[Weights] | None = None,
) -> CoupledFit:
    """`decompose_coupled` as a pure function with fixed shapes, for ``jit``, ``vmap`` and ``grad``.

    It fits Y_k ≈ Σ_r λ_kr · a_r ∘ b_r ∘ ..., and is differentiated implicitly, as `solve` is.

    Args:
        arrays: Each an array (I_1, ..., I_N) with NaN where missing, or `Entries`.
        names: For each array, its modes' names, as in ``["ijk", "il"]``. They are static.
        method: A `CP` without validation. Its numbers may be traced.
        max_rank: The most components in all the arrays together. It is static, and must be given
            unless ``rank`` is.
        rank: Exactly this many.

    ``likelihoods`` and ``weights`` are those of `decompose_coupled`, and ``max_iter``, ``tol`` and
    ``key`` those of `solve`.

    Returns:
        A fit for each array, with room for ``max_rank`` components and an offset. Its own come
        first, ``rank`` counts them, and the rest are zero.

    >>> a, b, c = np.random.default_rng(0).normal(size=(3, 20, 2))
    >>> method = CP(smooth=(), scale=(), robust=False)
    >>> fits = solve_coupled([a @ b.T, a @ c.T], ["ij", "ik"], method, max_rank=3)
    >>> fits[1].factors[0].shape, bool(abs(fits[1].reconstruct() - a @ c.T).max() < 0.05)
    ((20, 4), True)
    """
    if max_rank is None and rank is None:
        raise TypeError(
            "max_rank sets the shapes and must be given, unless rank is; decompose_coupled needs "
            "none"
        )
    own = checked_coupling(arrays, names, method, max_rank, rank, likelihoods, weights)
    check_traceable(own.method)
    rest = own.modes, own.method, own.ranks, None, max_iter, tol, key
    return own.result(solved(own.givens, own.methods, *rest))


def checked_coupling(
    arrays: Any,
    names: Names | None,
    method: Any,
    max_rank: Any,
    rank: Any,
    likelihoods: Likelihoods,
    weights: Any,
) -> Coupling:
    """Check everything that can be checked before a compile."""
    if not isinstance(method, CP):
        raise TypeError(
            f"coupled arrays share CP's components, and have no Tucker model: use "
            f"method=irtd.CP(...), not {type(method).__name__}"
        )
    if method.symmetric:
        raise ValueError(
            "coupled arrays cannot be symmetric: leave it out, and give both triangles"
        )
    if is_traced((max_rank, rank)):
        raise TypeError("max_rank and rank set shapes, so under jit they must be static")
    named = coupling.checked_names(arrays, names)
    families = [
        method.family if each is None else CP(likelihood=each).family
        for each in coupling.one_for_each("likelihoods", likelihoods, len(arrays))
    ]
    if any(CP(likelihood=own, nonnegative=method.nonnegative).family.ADDITIVE for own in families):
        raise ValueError(
            "nonnegative=True asks for additive counts, which coupled arrays cannot have: give "
            "nonnegative a tuple of modes, or leave it out, for counts with a log link"
        )
    weights = coupling.one_for_each("weights", weights, len(arrays))
    datas = coupling.aligned_arrays(arrays, named)
    givens, methods = [], []
    for k, data in enumerate(datas):
        with _naming(k):
            aligned = coupling.aligned_weights(weights[k], arrays[k], data)
            givens.append(checked_data(data, None, aligned))
    lengths = _agreed_lengths(givens, named)
    modes = [tuple(map(list(lengths).index, own)) for own in named]
    labels = [
        dataclasses.replace(labels_of(old), coords=labels_of(new).coords)
        for old, new in zip(arrays, datas, strict=True)
    ]
    ranks = component_range(
        sum(method.full_rank(given.shape)[0] for given in givens), max_rank, rank
    )
    joint = _joint_method(method.for_names(list(lengths)), families, givens, labels, modes, ranks)
    for k, given in enumerate(givens):
        with _naming(k):
            methods.append(
                checked_method(_on_modes(joint, modes[k], families[k]), given, ranks, datas[k])
            )
    order = sorted(range(len(givens)), key=lambda k: (-len(modes[k]), -_count(givens[k])))
    offsets = offset_count(len(givens))
    least, most = ranks.least + offsets * np.sign(ranks.least), ranks.most + offsets
    ranks = RankRange(least, most, ranks.full.clip(max=2**30) + offsets)
    own: Any = (tuple(each[k] for k in order) for each in (givens, methods, labels, modes))
    return Coupling(*own, numbers=tuple(order), names=named, method=joint, ranks=ranks)  # type: ignore[misc]


@contextlib.contextmanager
def _naming(number: int) -> Iterator[None]:
    """Say which array a ``ValueError`` is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"array {number}: {error}") from error


def _count(given: Given) -> int:
    """The observations; or under a trace, the values."""
    return given.values.size if is_traced(given) else int(given.is_observed().sum())


def _agreed_lengths(givens: Sequence[Given], names: Names) -> dict[Hashable, int]:
    """The length of each name's mode, in the order in which the names first appear."""
    lengths: dict[Hashable, tuple[int, int]] = {}
    for k, (given, own) in enumerate(zip(givens, names, strict=True)):
        if split_of(given.values) or given.dtype != givens[0].dtype:
            raise ValueError(
                f"coupled array {k} is sharded, or of another type than array 0: give all the "
                "arrays one dtype, on one device"
            )
        for name, length in zip(own, given.shape, strict=True):
            first, expected = lengths.setdefault(name, (k, length))
            if length != expected:
                raise ValueError(
                    f"mode {name!r} has the length {expected} in array {first} and {length} in "
                    f"array {k}: list the same items in both, with NaN for those that one lacks"
                )
    return {name: length for name, (_, length) in lengths.items()}


def _joint_method(
    method: CP,
    families: Sequence[Likelihood],
    givens: Sequence[Given],
    labels: Sequence[Labels],
    modes: Sequence[tuple[int, ...]],
    ranks: RankRange,
) -> Any:
    """``method`` checked against the joint model's factors. Its likelihood is the Gaussian if any
    array's is, since ``scale`` and ``robust`` are then in force."""
    lengths, coords = dict[int, int](), dict[int, Any]()
    for given, own, numbers in zip(givens, labels, modes, strict=True):
        lengths |= dict(zip(numbers, given.shape, strict=True))
        coords |= {n: c for n, c in zip(numbers, own.coords, strict=False) if c is not None}
    gaussian = dataclasses.replace(method, likelihood="gaussian")
    like = dataclasses.replace(givens[0], shape=tuple(lengths.values()))
    joint: Any = checked_method(gaussian.for_labels([coords.get(n) for n in lengths]), like, ranks)
    if any(family.QUADRATIC for family in families):
        return joint
    return dataclasses.replace(joint, likelihood=families[0])


def _on_modes(joint: CP, modes: tuple[int, ...], family: Likelihood) -> CP:
    """The ``joint`` settings, as those of an array with these ``modes`` and this likelihood."""
    known, signed = joint.priors or {}, joint.nonnegative
    priors = {n: known[factor] for n, factor in enumerate(modes) if factor in known}
    own: Any = {
        "smooth": modes_with(joint.smooth, modes),
        "nonnegative": signed if isinstance(signed, bool) else modes_with(signed, modes),
        "scale": modes_with(joint.scale, modes) if family.QUADRATIC else (),
        "robust": family.QUADRATIC and joint.robust,
    }
    return dataclasses.replace(joint, likelihood=family, priors=priors, **own)

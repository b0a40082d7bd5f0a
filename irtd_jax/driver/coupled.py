"""`decompose_coupled`."""

import dataclasses
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from irtd_jax import cautions
from irtd_jax.aliases import Data, Key
from irtd_jax.driver import diagnostics, programs
from irtd_jax.driver.coupled_part import Part, summary
from irtd_jax.driver.fitting import fitting
from irtd_jax.driver.job import Job, checked_job
from irtd_jax.entries import Entries
from irtd_jax.execution.ledger import Compile
from irtd_jax.execution.program import outside_traces
from irtd_jax.fit import Fit
from irtd_jax.inputs.labels import NO_LABELS, Labels, labels_of
from irtd_jax.inputs.settings import from_zero
from irtd_jax.methods.coupled import Coupled, Coupling
from irtd_jax.methods.cp import CP
from irtd_jax.methods.cp_sweep import offset_count
from irtd_jax.methods.state import RankRange
from irtd_jax.solver.controls import checked_method, component_range

DEFAULT = CP()
Names = Sequence[Sequence[Hashable]]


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
) -> tuple[Fit, ...]:
    """CP models Y_k ≈ Σ_r λ_kr · a_r ∘ b_r ∘ ... of several arrays that share some modes.

    Modes of one name have one factor. Each array has its own unit, noise, holes and weights λ_k,
    so a component may be in some arrays and not in others. Where its data calls for one, an array
    also gets an offset: one more term, which is constant along the shared modes.

    Args:
        arrays: Each an array (I_1, ..., I_N) with NaN where missing, or `Entries`. Those of xarray
            and pandas are aligned by their labels, as by ``xarray.align(join="outer")``.
        names: For each array, its modes' names: letters, as in ``["ijk", "il"]``, or a sequence.
            xarray's dimensions serve by default.
        method: A `CP` with the Gaussian likelihood. Its ``priors``, ``smooth`` and ``nonnegative``
            number the modes in the order in which their names first appear.
        max_rank: A ceiling on the number of components in all the arrays together. Offsets are not
            counted.
        rank: Exactly this many.

    ``max_iter``, ``tol``, ``key``, ``progress`` and ``compile`` are those of `decompose`.

    Returns:
        A fit for each array, of the components that it holds. ``component_numbers`` says which of
        the joint model's they are, so a number that two fits have is a shared component. An
        offset comes last, and has a negative number.

    >>> rng = np.random.default_rng(0)
    >>> a, b, c, d = rng.normal(size=(4, 20, 3))
    >>> tensor, matrix = np.einsum("ir,jr,kr->ijk", a, b, c), a[:, :2] @ d[:, :2].T
    >>> noisy = [x + rng.normal(0, 0.05, x.shape) for x in (tensor, matrix)]
    >>> first, second = decompose_coupled(noisy, ["ijk", "il"])
    >>> len(first.component_numbers), len(second.component_numbers)
    (3, 2)
    """
    _check_method(method)
    arrays, names, labels = _aligned(arrays, names)
    distinct = list(dict.fromkeys(name for own in names for name in own))
    modes = [tuple(map(distinct.index, own)) for own in names]
    # The settings number the joint model's modes, so they are checked there.
    bare, stop = CP(penalty=method.penalty), (max_iter, tol)
    jobs = [
        checked_job(data, None, bare, None, *stop, None, key, compile=compile) for data in arrays
    ]
    _check_agreement(jobs, names)
    # The array of the highest order goes first, since its components are the best determined.
    order = sorted(range(len(jobs)), key=lambda k: (-len(modes[k]), -jobs[k].observed.sum()))
    job = _joint(jobs, modes, method, max_rank, rank)
    with fitting(job, progress, None) as run:
        runner = run.runner
        data: Any = Coupling(
            tuple(jobs[k].observe() for k in order), tuple(modes[k] for k in order)
        )
        state = runner.converge(data, runner.start(data, general=False), job.tol)
        joint, found = runner.result(data, state), programs.call(summary, data, state)
        counted = dataclasses.replace(joint, rank=(int(joint.rank[0]) - offset_count(len(jobs)),))
        warnings, fits = [*diagnostics.about_the_run(runner, state, counted)], []
        for k, own in enumerate(jobs):
            own = dataclasses.replace(own, method=_on_modes(job.method, modes[k]), labels=labels[k])
            part = Part(own, data, order.index(k), joint, found)
            fits.append(part.fit)
            warnings += (type(each)(f"array {k}: {each}") for each in part.warnings())
    for warning in warnings:
        cautions.warn(warning)
    return tuple(fits)


def _check_method(method: Any) -> None:
    if not isinstance(method, CP):
        raise TypeError(f"coupled arrays are fitted by method=irtd.CP(...), not {method!r}")
    unsupported = {
        "validate": method.validate,
        "likelihood": not method.family.QUADRATIC,
        "robust": method.robust is True,
        "scale": method.scale not in ("auto", ()),
        "symmetric": method.symmetric,
    }
    for name in (name for name, given in unsupported.items() if given):
        raise ValueError(f"coupled arrays each get one Gaussian noise, and no {name}: leave it out")


def _aligned(arrays: Any, names: Names | None) -> tuple[list[Any], list[tuple], list[Labels]]:
    """The arrays with their labels aligned, their modes' names, and those labels."""
    if not isinstance(arrays, list | tuple):
        raise TypeError("arrays must be a list of arrays, such as [tensor, matrix]")
    if not arrays:
        raise TypeError(
            "the list of arrays is empty: give a list of arrays, such as [tensor, matrix]"
        )
    if names is None and not all(hasattr(data, "dims") for data in arrays):
        raise TypeError('name each array\'s modes, as in ["ijk", "il"], or pass xarray DataArrays')
    if isinstance(names, str) or (names is not None and len(names) != len(arrays)):
        raise ValueError(f"names must be a list with one item for each of the {len(arrays)} arrays")
    named = [tuple(own) for own in names or (data.dims for data in arrays)]
    for k, (data, own) in enumerate(zip(arrays, named, strict=True)):
        if len(own) != (order := len(getattr(data, "shape", None) or np.shape(data))):
            raise ValueError(
                f"array {k} has {order} modes, but the names {own}: give each mode one"
            )
        if len(set(own)) < order:
            raise ValueError(f"array {k} has a name twice in {own}: name its modes apart")
    arrays, dims = list(arrays), [labels_of(data).dims for data in arrays]
    kinds = tuple(
        getattr(sys.modules[m], k)
        for m, k in (("xarray", "DataArray"), ("pandas", "DataFrame"))
        if m in sys.modules
    )
    if labelled := [k for k, data in enumerate(arrays) if isinstance(data, kinds)]:
        import xarray as xr

        plain = (xr.DataArray(arrays[k]).reset_coords(drop=True) for k in labelled)
        renamed = (
            a.rename(dict(zip(a.dims, named[k], strict=True)))
            for k, a in zip(labelled, plain, strict=True)
        )
        for k, data in zip(labelled, xr.align(*renamed, join="outer"), strict=True):
            arrays[k] = data
    coords = (labels_of(data).coords for data in arrays)
    return arrays, named, [*map(Labels, dims, coords)]


def _check_agreement(jobs: Sequence[Job], names: Names) -> None:
    lengths: dict[Hashable, tuple[int, int]] = {}
    for k, (job, own) in enumerate(zip(jobs, names, strict=True)):
        if job.sharded or job.given.dtype != jobs[0].given.dtype:
            raise ValueError(
                f"array {k} is sharded, or of another type than array 0: give all the arrays one "
                "dtype, on one device"
            )
        for name, length in zip(own, job.shape, strict=True):
            first, expected = lengths.setdefault(name, (k, length))
            if length != expected:
                raise ValueError(
                    f"mode {name!r} has the length {expected} in array {first} and {length} in "
                    f"array {k}: list the same items in both, with NaN for those that one lacks"
                )


def _on_modes(method: CP, modes: tuple[int, ...]) -> CP:
    """The joint model's settings, as those of an array with these ``modes``."""

    def own(setting: Any) -> Any:
        if isinstance(setting, str | bool):
            return setting
        return tuple(n for n, mode in enumerate(modes) if mode in setting)

    priors = {n: prior for n, mode in enumerate(modes) if (prior := method.prior_on(mode))}
    chosen = {name: own(getattr(method, name)) for name in ("smooth", "nonnegative")}
    settings: Any = vars(method) | chosen | {"priors": priors}
    return CP(**settings)


def _joint(jobs: Sequence[Job], modes: Names, method: CP, max_rank: Any, rank: Any) -> Job:
    """The job of all the arrays. The largest stands for them in its costs."""
    lengths, coords = dict[Hashable, int](), dict[Hashable, Any]()
    for job, own in zip(jobs, modes, strict=True):
        lengths |= dict(zip(own, job.shape, strict=True))
        coords |= {n: c for n, c in zip(own, job.labels.coords, strict=False) if c is not None}
    largest = max(jobs, key=lambda job: job.given.work)
    ranks = component_range(sum(method.full_rank(job.shape)[0] for job in jobs), max_rank, rank)
    method = method.plain().for_labels([coords.get(mode) for mode in lengths])
    if not isinstance(method.nonnegative, bool):
        signed = from_zero("nonnegative", method.nonnegative, len(lengths))
        method = dataclasses.replace(method, nonnegative=signed)  # type: ignore[arg-type]
    like = dataclasses.replace(largest.given, shape=tuple(lengths.values()))
    joint = checked_method(Coupled(**vars(method)), like, ranks)
    offsets = offset_count(len(jobs))
    ranks = RankRange(
        ranks.least + offsets * (ranks.least > 0).astype(np.int32), ranks.most + offsets
    )
    return dataclasses.replace(largest, method=joint, ranks=ranks, labels=NO_LABELS)

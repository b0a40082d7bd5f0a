"""Saved fits: one versioned .npz with no pickle, or a .mat file for MATLAB."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np

from irtd_jax.analysis.labelled_components import CP
from irtd_jax.coupled_fit import CoupledFit
from irtd_jax.files import component_tables, kinds, saved_parafac2
from irtd_jax.files.atomic import replacing, replacing_in
from irtd_jax.files.formats.numpy_files import FIT_MARK, Archive, write_npz
from irtd_jax.files.reading import naming
from irtd_jax.files.saved_method import method_fields, method_from
from irtd_jax.files.source import Axis, label_arrays, reported_as_damage, unnamed_axes
from irtd_jax.fit import Fit, History, Status, assembled
from irtd_jax.inputs.coupling import one_for_each
from irtd_jax.inputs.labels import Labels
from irtd_jax.likelihoods import BY_NAME, Likelihood
from irtd_jax.likelihoods.additive import AdditiveCounts
from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.surveying import Survey

# A file has the oldest that can hold it: 3 a Tucker fit, 4 a CP fit, and 5 coupled fits,
# PARAFAC2 or additive counts.
FORMAT = 5
_LIKELIHOODS = BY_NAME | {"additive counts": AdditiveCounts}
_OPTIONAL = ("strength", "validation_error", "outlier_limit", "explained_variance", "mean_weight")
# Fields with an array for each mode, by their name in a file. Format 1 has the factors alone.
_BY_MODE = {
    "factor": "factors",
    "noise_scales": "noise_scales",
    "row_covariances": "row_covariances",
}


# What was saved decides. A type checker would make every caller narrow a union, so it sees none.
if TYPE_CHECKING:
    Loaded: TypeAlias = Any
else:
    Loaded = Fit | CoupledFit | Parafac2Fit

Components = tuple[np.ndarray, Sequence[np.ndarray]]


class Saved(NamedTuple):
    """A fit, with what the commands keep beside it."""

    fit: Fit
    axes: Sequence[Axis] = ()
    index_base: int = 0
    fingerprint: str = ""  # of a checkpoint's data and settings
    places: dict[int, list[np.ndarray]] | None = None  # a checkpoint's, by leg
    samples: int = 0  # the mode that lists them
    components: Components | None = None  # the weights and factors of its CP model


def save(path: str | os.PathLike[str], fit: Fit | CoupledFit | Parafac2Fit | Survey | CP) -> None:
    """Write a fit to a file, or a survey or components to a folder, whole or not at all.

    Args:
        path: A name that ends in ``.npz``, which `load` and NumPy read, or ``.mat``, for MATLAB;
            or a folder.
        fit: One fit, not a batch of them; a `Parafac2Fit`; or the whole result for coupled
            arrays. What `Fit.components` returns becomes a labelled CSV file for each mode. A
            `Survey` becomes its table, with the suggested fit and the files of its components.

    >>> import tempfile
    >>> import irtd_jax as irtd
    >>> fit = irtd.decompose(np.outer([1.0, 2, 3, 4], [1.0, 2, 3]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/fit.npz", fit)
    ...     with np.load(f"{folder}/fit.npz") as arrays:
    ...         arrays["factor_0"].shape
    (4, 1)
    """
    if isinstance(fit, CoupledFit):
        _write(Path(path), _coupled_variables(Path(path), fit))
    elif isinstance(fit, Fit):
        write_saved(Path(path), Saved(fit))
    elif isinstance(fit, Parafac2Fit):
        _write(Path(path), _parafac2_variables(Path(path), fit))
    elif isinstance(fit, Survey):
        write_survey(_folder(path), fit)
    elif isinstance(fit, CP):
        with replacing_in(_folder(path)) as folder:
            axes = component_tables.axes_of(fit._labels, len(fit[1]))
            component_tables.write_components(folder, fit, axes, 0)
    else:
        raise TypeError(
            f"save(path, fit) needs a Fit, its components() or a survey, not {type(fit).__name__}"
        )


def load(
    path: str | os.PathLike[str], likelihood: Likelihood | Sequence[Likelihood | None] | None = None
) -> Loaded:
    """Read a fit that `save` or ``irtd decompose`` wrote.

    Args:
        path: An ``.npz`` file.
        likelihood: The fit's likelihood, if it is a class of your own, since a file holds no code.
            For coupled arrays, a list with one for each, and None for those of ours.

    Returns:
        A `Fit`, or a `CoupledFit` or `Parafac2Fit` if that was saved.

    >>> import tempfile
    >>> import irtd_jax as irtd
    >>> fit = irtd.decompose(np.outer([1.0, 2, 3, 4], [1.0, 2, 3]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/fit.npz", fit)
    ...     load(f"{folder}/fit.npz").rank
    (1, 1)
    """
    with naming(Path(path)):
        arrays = _read(Path(path))
        if "arrays" in arrays:
            return _coupled_from(arrays, likelihood)
        return _saved_from(arrays, likelihood).fit  # type: ignore[arg-type]


def check_fit_name(path: Path) -> None:
    """Raise ``ValueError`` unless a fit can be saved under this name."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(
            f"{path}: a fit is saved as .npz, or as .mat for MATLAB: change the ending"
        )


def write_saved(path: Path, saved: Saved) -> None:
    """Write a fit, and what is kept beside it."""
    _write(path, _variables(path, saved))


def write_survey(path: Path, survey: Survey, axes: Sequence[Axis] = (), base: int = 0) -> None:
    """Write a survey's table into a folder, with any suggested fit and its components. Without a
    file's ``axes``, they have the fitted data's own labels."""
    with replacing_in(path) as folder:
        component_tables.write_table(folder, survey)
        if isinstance(fit := survey.fits.get(survey.rank), Parafac2Fit):
            write_npz(
                folder / component_tables.FIT, _parafac2_variables(Path(component_tables.FIT), fit)
            )
            component_tables.write_parafac2(folder, fit)
        elif fit:
            components = fit.components()
            saved = Saved(fit, axes, base, samples=survey._samples or 0, components=components)
            write_npz(folder / component_tables.FIT, _variables(Path(component_tables.FIT), saved))
            axes = axes or component_tables.axes_of(fit._labels, len(fit.shape))
            component_tables.write_components(folder, components, axes, base)


def _folder(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() in (".npz", ".mat", ".csv"):
        raise ValueError(
            f"{path}: a survey or components are saved as several files: name a folder"
        )
    return Path(path)


def _write(path: Path, variables: dict[str, np.ndarray]) -> None:
    with replacing(path) as scratch:
        if path.suffix.lower() == ".npz":
            write_npz(scratch, variables)
        else:
            from irtd_jax.files.formats.matlab import write_matlab

            write_matlab(scratch, variables)


def _coupled_variables(path: Path, fits: CoupledFit) -> dict[str, np.ndarray]:
    """Each fit's own variables and its modes' names, behind "array_0_" and so on."""
    numbered = all(isinstance(name, int) for names in fits.names for name in names)
    found = {FIT_MARK: np.asarray(FORMAT), "arrays": np.asarray(len(fits))}
    for k, (fit, names) in enumerate(zip(fits, fits.names, strict=True)):
        text = str if path.suffix.lower() == ".npz" else object
        own = _variables(path, Saved(fit))
        own["names"] = np.array(names) if numbered else np.array([*map(str, names)], text)
        found |= {f"array_{k}_{name}": array for name, array in own.items() if name != FIT_MARK}
    return found


def _parafac2_variables(path: Path, fit: Parafac2Fit) -> dict[str, np.ndarray]:
    check_fit_name(path)
    found = {FIT_MARK: np.asarray(FORMAT), **saved_parafac2.parafac2_fields(fit)}
    if path.suffix.lower() == ".npz":
        return found | _label_fields(fit._labels)
    found = {name: a.astype(float) if a.dtype.kind in "iuf" else a for name, a in found.items()}
    return found | label_arrays(component_tables.axes_of(fit._labels, 3), object)


def _variables(path: Path, saved: Saved) -> dict[str, np.ndarray]:
    """What a file of this name is to hold."""
    check_fit_name(path)
    fit = saved.fit
    if fit.factors[0].ndim != 2:
        raise ValueError("this is a batch of fits: save one, jax.tree.map(lambda x: x[i], fit)")
    fields: dict[str, Any] = {
        FIT_MARK: 5 if fit.likelihood.ADDITIVE else 4 if fit.CORE == "weights" else 3,
        fit.CORE: fit.compact.core,
        "component_numbers": getattr(fit, "component_numbers", None),
        "core_consistency": getattr(fit, "_consistency", None),
        "rank": fit.rank,
        "status": str(Status(int(fit.status))),
        "iterations": fit.iterations,
        "noise_std": fit.noise_std,
        "leaf_noise_std": fit.leaf_noise_std,
        "robust": fit.robust,
        "likelihood": _likelihood_name(fit.likelihood),
        **{f"likelihood_{name}": getattr(fit.likelihood, name) for name in fit.likelihood.LEARNED},
        "ordered": np.asarray(fit.ordered, bool),
        **{f"history_{name}": column for name, column in fit.history._asdict().items()},
        **{name: getattr(fit, name) for name in _OPTIONAL},
        **method_fields(fit.settings),
        "mode_names": [axis.name for axis in saved.axes] or None,
        "index_base": saved.index_base,
        "samples": saved.samples or None,
        "fingerprint": saved.fingerprint or None,
    }
    for leg, place in (saved.places or {}).items():
        fields |= {f"trail_{leg}_{number}": part for number, part in enumerate(place)}
    for mode, origin in enumerate(fit.projected_from or ()):
        fields |= dict(
            zip((f"fitted_factor_{mode}", f"fitted_scales_{mode}"), origin or (), strict=False)
        )
    if components := saved.components:
        fields["component_weights"] = components[0]
        fields |= {f"component_{mode}": factor for mode, factor in enumerate(components[1])}
    arrays = {name: np.asarray(value) for name, value in fields.items() if value is not None}
    if path.suffix.lower() != ".npz":
        return _for_matlab(arrays, saved)
    by_mode = {
        f"{name}_{mode}": np.asarray(array)
        for name, field in _BY_MODE.items()
        for mode, array in enumerate(getattr(fit, field) or ())
    }
    return arrays | by_mode | (label_arrays(saved.axes, str) or _label_fields(fit._labels))


def read_saved(path: Path, likelihood: Likelihood | None = None) -> Saved:
    """One array's fit and its labels."""
    with naming(path):
        if "arrays" in (arrays := _read(path)):
            raise ValueError(
                "it holds the fits of coupled arrays: save the one that is wanted, as by "
                "irtd.save(other_path, irtd.load(path)[0])"
            )
        return _saved_from(arrays, likelihood)


def _read(path: Path) -> dict[str, np.ndarray]:
    not_a_fit = "it is not a saved fit: write one with irtd decompose -o FIT.npz or irtd.save"
    if kinds.kind_of(path) != kinds.NPZ:
        raise ValueError(not_a_fit)
    with Archive(path) as archive:
        if FIT_MARK not in archive.names:
            raise ValueError(not_a_fit)
        version = archive[FIT_MARK].tolist()
        if version not in range(1, FORMAT + 1):
            raise ValueError(
                f"it is a fit in format {version}, newer than the format {FORMAT} that this "
                "version reads: upgrade irtd-jax"
            )
        return {name: archive[name] for name in archive.names}


def _saved_from(arrays: dict[str, np.ndarray], likelihood: Likelihood | None) -> Saved:
    if saved_parafac2.MARK in arrays:
        with reported_as_damage("a whole saved fit"):
            return Saved(saved_parafac2.parafac2_from(arrays, _labels_from(arrays, 3)))  # type: ignore[arg-type]
    likelihood = _likelihood(str(arrays.get("likelihood", "gaussian")), likelihood)
    with reported_as_damage("a whole saved fit"):
        return _from_arrays(arrays, likelihood)


def _coupled_from(arrays: dict[str, np.ndarray], passed: Any) -> CoupledFit:
    """The inverse of `_coupled_variables`. One ``passed`` likelihood serves all that need one."""
    with reported_as_damage("a whole saved fit"):
        prefixes = [f"array_{k}_" for k in range(int(arrays["arrays"]))]
        names = [arrays[f"{prefix}names"].tolist() for prefix in prefixes]
    parts = [{n.removeprefix(p): a for n, a in arrays.items() if n.startswith(p)} for p in prefixes]
    if isinstance(passed, Likelihood):
        passed = [None if str(own.get("likelihood")) in BY_NAME else passed for own in parts]
    likelihoods = one_for_each("likelihood", passed, len(parts))
    return CoupledFit([saved.fit for saved in map(_saved_from, parts, likelihoods)], names)


def _label_fields(labels: Labels) -> dict[str, np.ndarray]:
    """The names and coordinates of xarray or pandas. Objects, which would need pickle, are text."""
    fields = {f"dim_{n}": np.array(str(dim)) for n, dim in enumerate(labels.dims) if dim}
    for mode, coords in enumerate(labels.coords):
        if coords is not None:
            plain = isinstance(getattr(coords, "dtype", None), np.dtype) and coords.dtype != object
            fields[f"coords_{mode}"] = np.asarray(coords if plain else [*map(str, coords)])
    return fields


def _labels_from(arrays: dict[str, np.ndarray], order: int) -> Labels:
    """The inverse of `_label_fields`, or else the labels that a command read from its file."""
    dims = [str(arrays[f"dim_{n}"]) if f"dim_{n}" in arrays else None for n in range(order)]
    coords = (arrays.get(f"coords_{n}", arrays.get(f"labels_{n}")) for n in range(order))
    return Labels(
        tuple(arrays["mode_names"].tolist() if "mode_names" in arrays else dims), (*coords,)
    )


def _likelihood_name(likelihood: Likelihood) -> str:
    ours = (name for name, kind in _LIKELIHOODS.items() if type(likelihood) is kind)
    return next(ours, f"own {likelihood.name}")


def _likelihood(name: str, passed: Likelihood | None) -> Likelihood:
    """The likelihood that a file names, before it has its learned numbers."""
    if passed is None and name in _LIKELIHOODS:
        return _LIKELIHOODS[name]()
    if not isinstance(passed, Likelihood | None):
        raise TypeError(f"likelihood must be an instance of irtd.Likelihood, not {passed!r}")
    if passed is None or _likelihood_name(passed) != name:
        own = name.removeprefix("own ")
        remedy = (
            "leave likelihood out"
            if name in _LIKELIHOODS
            else f"irtd.load(path, likelihood={own}())"
        )
        raise ValueError(
            f"it was fitted with the likelihood {own}, and a saved fit holds no code: {remedy}"
        )
    return passed


def _for_matlab(arrays: dict[str, np.ndarray], saved: Saved) -> dict[str, np.ndarray]:
    # MATLAB computes in double, and keeps arrays of unequal size, and lists of text, in cells.
    variables = {
        name: array.astype(
            np.promote_types(array.dtype, float)
            if array.dtype.kind in "iufc"
            else object
            if name == "mode_names" or (name.endswith("_columns") and array.size)
            else array.dtype
        )
        for name, array in arrays.items()
        if name != "index_base"
    }
    for field in _BY_MODE.values():
        if parts := getattr(saved.fit, field):
            variables[field] = np.empty(len(parts), object)
            for mode, array in enumerate(parts):
                variables[field][mode] = np.asarray(array, np.promote_types(array.dtype, float))
    return variables | label_arrays(saved.axes, object)


def _from_arrays(arrays: dict[str, np.ndarray], likelihood: Likelihood) -> Saved:
    core, order = arrays["weights" if "weights" in arrays else "core"], len(arrays["rank"])
    factors = [arrays[f"factor_{mode}"] for mode in range(order)]
    if [a.shape[1:] for a in factors] != [(rank,) for rank in np.broadcast_to(core.shape, order)]:
        raise ValueError("the factors do not match the core")
    if any(array.dtype.kind not in "fc" for array in (core, *factors)):
        raise ValueError("the core and factors are not floating-point numbers")
    ones = [np.ones(len(factor), core.real.dtype) for factor in factors]
    scales = [arrays.get(f"noise_scales_{mode}", even) for mode, even in enumerate(ones)]
    if any(
        s.shape != even.shape or not (s > 0).all() for s, even in zip(scales, ones, strict=True)
    ):
        raise ValueError("the noise scales do not match the factors")
    covariances = None
    if "row_covariances_0" in arrays:
        covariances = [_on_device(arrays[f"row_covariances_{mode}"]) for mode in range(order)]
        if [c.shape for c in covariances] != [(*a.shape, a.shape[1]) for a in factors]:
            raise ValueError("the row covariances do not match the factors")
    origins = [
        (arrays[f"fitted_factor_{mode}"], arrays[f"fitted_scales_{mode}"])
        if f"fitted_factor_{mode}" in arrays
        else None
        for mode in range(order)
    ]
    learned = {name: arrays[f"likelihood_{name}"] for name in likelihood.LEARNED}
    numbers: dict[str, Any] = {
        name: tuple(arrays[name].tolist()) for name in {"component_numbers"} & set(arrays)
    }
    if "core_consistency" in arrays:
        numbers["_consistency"] = float(arrays["core_consistency"])
    fit = assembled(
        core=_on_device(core),
        factors=tuple(_on_device(factor) for factor in factors),
        rank=tuple(arrays["rank"].tolist()),
        status=Status[str(arrays["status"]).upper()],
        iterations=int(arrays["iterations"]),
        noise_std=float(arrays["noise_std"]),
        leaf_noise_std=arrays.get("leaf_noise_std"),
        history=History(*(arrays[f"history_{name}"] for name in History._fields)),
        ordered=tuple(arrays["ordered"].tolist()),
        noise_scales=[_on_device(scale) for scale in scales],
        row_covariances=covariances,
        likelihood=likelihood.replace(**learned),
        projected_from=origins if any(origins) else None,
        settings=method_from(arrays, likelihood),
        _labels=_labels_from(arrays, order),
        **numbers,
        robust=bool(arrays.get("robust", False)),
        **{name: float(arrays[name]) for name in _OPTIONAL if name in arrays},
    )
    axes = unnamed_axes(order)
    for mode, name in enumerate(arrays.get("mode_names", ())):
        labels = arrays.get(f"labels_{mode}")
        axes[mode] = Axis(str(name), None if labels is None else labels.tolist())
    places: dict[int, list[np.ndarray]] = {}
    for name, array in arrays.items():  # in the order of writing
        if name.startswith("trail_"):
            places.setdefault(int(name.split("_")[1]), []).append(array)
    components = None
    if "component_weights" in arrays:
        components = arrays["component_weights"], [arrays[f"component_{n}"] for n in range(order)]
    rest = str(arrays.get("fingerprint", "")), places, int(arrays.get("samples", 0)), components
    return Saved(fit, axes, int(arrays["index_base"]), *rest)


def _on_device(array: np.ndarray) -> Any:
    # With 64-bit mode off, JAX would round a float64 fit, or overflow on it.
    fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if fits else array

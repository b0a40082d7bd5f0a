"""``irtd project``: new samples' scores under a saved fit, and how well each fits."""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irtd_jax.analysis.influence import influence
from irtd_jax.cli import output
from irtd_jax.cli.arguments import FILE_FLAGS, given
from irtd_jax.cli.settings import samples_mode
from irtd_jax.files import kinds
from irtd_jax.files.component_tables import axes_of, write_typed_rows
from irtd_jax.files.reading import open_source
from irtd_jax.files.saved import Saved, read_saved
from irtd_jax.files.source import Axis, Document, Options, as_dense, require_room, shape_text
from irtd_jax.fit import Fit
from irtd_jax.inputs.labels import label_order
from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.tucker import other_modes


def run(arguments: argparse.Namespace) -> None:
    """Print or write a row for each new sample."""
    if arguments.output and kinds.suffix_of(arguments.output) != ".csv":
        raise ValueError(f"{arguments.output}: the scores are a table, so end it in .csv")
    saved = read_saved(arguments.fit)
    if isinstance(saved.fit, Parafac2Fit):
        from irtd_jax.cli import parafac2

        return _print(arguments, parafac2.projected(arguments, saved.fit))
    fit, paths = saved.fit, arguments.input
    axes = axes_of(fit._labels, len(fit.shape))
    mode = samples_mode(arguments.samples or str(saved.samples), [axis.name for axis in axes])
    if mode is None:
        raise ValueError("--samples must name the mode that lists the samples")
    source = open_source(paths if paths[1:] else paths[0], Options(**given(arguments, FILE_FLAGS)))
    if arguments.output:
        inputs = [arguments.fit, *paths, *(path for path, _ in source.parts)]
        output.check_output(arguments.output, inputs)
    for note in source.notes:
        output.say(note)
    new, names = _laid_out(source, axes, fit.shape, mode)
    columns: dict[str, Any] = {"sample": names or [Path(paths[0].name.removesuffix(".gz")).stem]}
    if not fit.robust:  # so that the scores are comparable with the fitted samples'
        fit = dataclasses.replace(fit, outlier_limit=np.inf)
    projected = fit.project(new, mode=mode)
    columns |= _scores(saved, projected, mode) | _how_well(fit, projected, new, mode)
    _print(arguments, columns)


def _print(arguments: argparse.Namespace, columns: dict[str, Any]) -> None:
    if arguments.json:
        real = {n: np.real(c).tolist() if np.iscomplexobj(c) else c for n, c in columns.items()}
        real |= {
            f"{n}_imaginary": np.imag(c).tolist() for n, c in columns.items() if np.iscomplexobj(c)
        }
        output.print_json(real)
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if arguments.output or not arguments.json:
        with output.text_to(arguments.output) as file:
            write_typed_rows(file, rows)


def _laid_out(
    source: Document, axes: Sequence[Axis], shape: Sequence[int], mode: int
) -> tuple[np.ndarray, list[Any]]:
    """The new samples in the fit's layout, with NaN at any label that they lack; and their names,
    unless the file is one sample."""
    require_room(source.data.shape)
    values, own = as_dense(source.data), list(source.axes)
    modes = other_modes(len(shape), mode) if values.ndim < len(shape) else range(len(shape))
    wanted = shape_text(["any" if n == mode else length for n, length in enumerate(shape)])  # type: ignore[misc]
    misfit = ValueError(
        f"the new samples have the shape {shape_text(values.shape)}, and the fit takes {wanted}, "
        "or one sample without that mode: check --samples, and the flags for reading the file"
    )
    if values.ndim != len(modes):
        raise misfit
    places = {axis.name: k for k, axis in enumerate(own)}
    if set(places) == {axes[n].name for n in modes} and len(places) == len(own):
        order = [places[axes[n].name] for n in modes]
        values, own = values.transpose(order), [own[k] for k in order]
    if is_one := mode not in modes:
        values, own = np.expand_dims(values, mode), [*own[:mode], Axis(""), *own[mode:]]
    for n in other_modes(len(shape), mode):
        if own[n].labels and axes[n].labels:
            values = _in_order(values, n, own[n], axes[n])
        elif values.shape[n] != shape[n]:
            raise misfit
    numbers = range(source.index_base, source.index_base + values.shape[mode])
    return values, [] if is_one else list(own[mode].labels or numbers)


def _in_order(values: np.ndarray, mode: int, own: Axis, fitted: Axis) -> np.ndarray:
    """``values`` with their slices of ``mode`` at the fit's labels."""
    ours, theirs = (_comparable(axis.labels or ()) for axis in (own, fitted))
    try:
        places = label_order(theirs, ours, "the fit")
    except ValueError:
        strange = next(
            (a for a, b in zip(own.labels or (), ours, strict=True) if b not in theirs), None
        )
        cause = (
            "repeats a label" if strange is None else f"lacks the new samples' label {strange!r}"
        )
        raise ValueError(
            f"the fit's mode {fitted.name!r} {cause}: measure them at the fitted ones, or read "
            "them without labels to match by position"
        ) from None
    if len(set(places)) < len(places):
        raise ValueError(f"the new samples repeat a label of {fitted.name!r}: keep one of each")
    found = np.full(
        (*values.shape[:mode], len(theirs), *values.shape[mode + 1 :]), np.nan, values.dtype
    )
    np.moveaxis(found, mode, 0)[places] = np.moveaxis(values, mode, 0)
    return found


def _comparable(labels: Sequence[str]) -> list[Any]:
    """Numbers where all are, so that 250 is 250.0."""
    try:
        return [float(label) for label in labels]
    except ValueError:
        return list(labels)


def _scores(saved: Saved, projected: Fit, mode: int) -> dict[str, list]:
    """The amounts of any components that were saved, or else the rows of the factor."""
    scores, word = np.asarray(projected.factors[mode]), "score"
    if projected.compact.core.ndim == 1:
        scores, word = projected.components()[1][mode], "component"
    elif saved.components:
        weights, factors = saved.components
        signed = [n for n, a in enumerate(factors) if np.isrealobj(a) and (a >= 0).all()]
        scores, word = projected.components(len(weights), signed)[1][mode], "component"
    return {f"{word}_{k + 1}": column for k, column in enumerate(scores.T.tolist())}


def _how_well(fit: Fit, projected: Fit, new: np.ndarray, mode: int) -> dict[str, list]:
    """Each sample's R², its RMS residual, that over the fitted samples', and its leverage. As in
    the fit's own figures, values that a robust fit discounts are left out, and counted."""
    others, far = other_modes(new.ndim, mode), np.zeros(new.shape, bool)
    if fit.robust:
        far[tuple(projected.outliers(new).T)] = True
    seen = ~np.isnan(new) & ~far
    errors = new - np.asarray(projected.reconstruct(), np.promote_types(new.dtype, float))
    residual = np.sqrt(np.mean(np.abs(errors) ** 2, others, where=seen))
    spread = np.var(new, others, errors.dtype, where=seen).real
    # In each slice's own unit, if the fit has such.
    for n in others:
        errors = np.moveaxis(np.moveaxis(errors, n, -1) / np.asarray(fit._scales[n]), -1, n)
    usual = float(fit.noise_std) * float(np.median(fit._scales[mode])) + 1e-300
    ratio = np.sqrt(np.mean(np.abs(errors) ** 2, others, where=seen)) / usual
    fitted = np.asarray(fit._fitted_factors[mode])
    found = influence(np.asarray(projected.factors[mode]), fitted, ratio, 1)
    return {
        "explained_variance": (1 - residual**2 / np.where(spread > 0, spread, np.nan)).tolist(),
        "residual": residual.tolist(),
        "residual_ratio": ratio.tolist(),
        **({"discounted": far.sum(others).tolist()} if fit.robust else {}),
        "leverage": found.leverage.tolist(),
        "outlying": (found.excess > 1).tolist(),
    }

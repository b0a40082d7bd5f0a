"""PARAFAC2's models of one count after another, with their halves and their diagnostics."""

import math
from collections.abc import Iterator

import numpy as np

from irtd_jax.analysis.consistency import core_consistency
from irtd_jax.driver.parafac2 import Request, as_cp, cancelling, warnings_about
from irtd_jax.engine.parafac2 import LOADINGS
from irtd_jax.methods.cp import CP
from irtd_jax.parafac2_fit import Parafac2Fit, about_blank_rows
from irtd_jax.structures.terms import term_charge
from irtd_jax.surveying.counts import SPLITS, Counted, determines_core
from irtd_jax.surveying.halves import agreement, median_split, random_halves
from irtd_jax.surveying.rule import RULE, Diagnostics
from irtd_jax.tucker import Tucker
from irtd_jax.updates.noise import FINEST


def counted_slices(request: Request, split: bool, most: int) -> Iterator[Counted]:
    """The models of 1, 2, ... ``most`` components, and if ``split`` those of halves."""
    given, rng = request.given, np.random.default_rng(request.key)
    values, seen = given.values.astype(float), np.ones(len(given.lengths), bool)
    halves = random_halves(rng, seen, sum(SPLITS)) if split else []
    observed, sides = ~np.isnan(values), np.array([len(seen), given.rows.sum(), values.shape[2]])
    trust = {LOADINGS: np.sqrt(observed.sum(axis=(0, 1)))[:, None]}
    total, losses = observed.sum(), np.full(2, np.nansum(values**2))
    least = FINEST**2 * losses[0] / total

    def half_model(half: np.ndarray, count: int) -> Tucker:
        own = given._replace(values=np.where(half[:, None, None], given.values, np.nan))
        return as_cp(request._replace(given=own, tol=CP.TOL).fitted(count)[0])

    for count in range(1, most + 1):
        fit, starts = request.fitted(count)
        model, pairs = as_cp(fit), zip(halves[::2], halves[1::2], strict=True)
        found = median_split(model, ([half_model(h, count) for h in pair] for pair in pairs), trust)
        gap, left = _residuals(fit, values)
        falls, losses = np.maximum(losses - left, 0), left
        rivals = [
            Tucker(w, factors) for w, *factors in zip(starts.core, *starts.factors, strict=True)
        ]
        # A component that only eases the constraint on the profiles shows nothing new.
        variance = max(float(fit.noise_std) ** 2, least, 1e-300)
        consistent = determines_core((len(seen), count, sides[2]), count) and model.core.all()
        diagnostics = Diagnostics(
            count,
            explained_variance=float(fit.explained_variance),
            fall=float(falls[0]),
            share=float(falls[0] / (falls[0] + max(left[0], least * total, 1e-300))),
            above_noise=float(falls.min() / (4 * term_charge(sides) * variance)),  # type: ignore[arg-type]
            core_consistency=core_consistency(gap, *model) if consistent else math.nan,  # type: ignore[arg-type]
            split_halves=found.agreement,
            restarts=float(np.mean([agreement(model, r, trust) >= RULE.recurs for r in rivals])),
            cancelling=cancelling(fit) if count > 1 else math.nan,
        )
        warnings = [*about_blank_rows(given), *warnings_about(fit, request)]
        yield Counted(fit, warnings, diagnostics, found)


def _residuals(fit: Parafac2Fit, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residual (K, R, J) of the projected slices; and the RSS, both as it is and as it would be
    were the profiles free."""
    weights, (scores, mixing, loadings) = as_cp(fit)
    bases = np.asarray(fit._bases, float)
    errors = np.nan_to_num(values - bases @ (mixing * (weights * scores)[:, None]) @ loadings.T)
    outside = errors - errors @ loadings @ np.linalg.pinv(loadings)
    return bases.mT @ errors, np.array([np.sum(errors**2), np.sum(outside**2)])

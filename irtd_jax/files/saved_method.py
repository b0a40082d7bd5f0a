"""The method of a saved fit, with its priors, unless it holds code that a file cannot."""

from typing import Any

import numpy as np

from irtd_jax.likelihoods import Likelihood
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.cp import CP
from irtd_jax.penalties import LOG_SUM
from irtd_jax.priors import NonNegative, Sparse, Unimodal
from irtd_jax.priors.spectral import Extension, Spectral

_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Auto, CP, NonNegative, Sparse, Unimodal, Spectral)
}


def method_fields(method: Any) -> dict[str, Any]:
    """The arrays that stand for ``method``, by their names in a file."""
    if type(method) not in _KINDS.values() or type(method.penalty) is not type(LOG_SUM):
        return {}
    fields = {"method": type(method).__name__}
    fields |= {name: getattr(method, name) for name in ("symmetric", "nonnegative")}
    for mode, prior in (method.priors or {}).items():
        if type(prior) not in _KINDS.values():
            return {}
        fields[f"prior_{mode}"] = type(prior).__name__
        own = dict(vars(prior))
        if extension := own.pop("extension", None):
            fields |= {f"side_{mode}_{name}": value for name, value in extension._asdict().items()}
        fields |= {f"prior_{mode}_{name}": value for name, value in own.items()}
    return fields


def method_from(arrays: dict[str, np.ndarray], likelihood: Likelihood) -> Auto | None:
    """The inverse of `method_fields`. What was chosen, such as the ordered modes, the fit holds."""
    if "method" not in arrays:
        return None
    priors = {}
    for mode in (n for n in range(len(arrays["rank"])) if f"prior_{n}" in arrays):
        prefix = f"prior_{mode}_"
        own: Any = {
            n.removeprefix(prefix): a[()] for n, a in arrays.items() if n.startswith(prefix)
        }
        if f"side_{mode}_centre" in arrays:
            side: Any = [arrays[f"side_{mode}_{n}"] for n in Extension._fields]
            own["extension"] = Extension(side[0], side[1], tuple(side[2].tolist()), bool(side[3]))
        priors[mode] = _KINDS[str(arrays[f"prior_{mode}"])](**own)
    settings = {name: arrays[name].tolist() for name in ("strength", "symmetric", "nonnegative")}
    return _KINDS[str(arrays["method"])](likelihood=likelihood, priors=priors, **settings)

"""Tucker and CP decomposition of incomplete tensors that finds the rank itself."""

import importlib
from typing import TYPE_CHECKING, Any

from irtd_jax import cautions, penalties, priors
from irtd_jax.adapters import complete, impute
from irtd_jax.coupled_fit import CoupledFit
from irtd_jax.driver import decompose
from irtd_jax.driver.coupled import decompose_coupled
from irtd_jax.driver.parafac2 import decompose_parafac2
from irtd_jax.driver.sharding import shard
from irtd_jax.entries import Entries
from irtd_jax.fit import Fit, Status
from irtd_jax.inputs.measurements import Measurements
from irtd_jax.likelihoods import Likelihood
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.cp import CP
from irtd_jax.methods.paper import Paper
from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.penalties import Penalty
from irtd_jax.solver.api import init, solve, step
from irtd_jax.solver.coupled import solve_coupled
from irtd_jax.surveying import match, survey
from irtd_jax.tucker import Tucker

if TYPE_CHECKING:
    from irtd_jax import baselines
    from irtd_jax.adapters.imputer import Imputer as Imputer
    from irtd_jax.adapters.regressor import TensorRegressor as TensorRegressor
    from irtd_jax.files import load, read, save
    from irtd_jax.plotting import plot

__version__ = "0.1.0"
__all__ = [
    "CP",
    "Auto",
    "CoupledFit",
    "Entries",
    "Fit",
    "Likelihood",
    "Measurements",
    "Paper",
    "Parafac2Fit",
    "Penalty",
    "Status",
    "Tucker",
    "baselines",
    "cautions",
    "complete",
    "decompose",
    "decompose_coupled",
    "decompose_parafac2",
    "impute",
    "init",
    "load",
    "match",
    "penalties",
    "plot",
    "priors",
    "read",
    "save",
    "shard",
    "solve",
    "solve_coupled",
    "step",
    "survey",
]

# These bring heavy imports, so they load on first use.
_HOMES = {"read": "files", "save": "files", "load": "files", "plot": "plotting"}
# Not in __all__, since they need scikit-learn.
_HOMES |= {"Imputer": "adapters.imputer", "TensorRegressor": "adapters.regressor"}


def __getattr__(name: str) -> Any:
    if name == "baselines":
        return importlib.import_module("irtd_jax.baselines")
    if name in _HOMES:
        return getattr(importlib.import_module(f"irtd_jax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'irtd_jax' has no attribute {name!r}")

"""What the held-out decisions ask of the driver, which owns the shapes and the compiles."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from irtd_jax.methods.auto import Auto
from irtd_jax.methods.auto_state import AutoState
from irtd_jax.observations import Observations
from irtd_jax.observations.base import Sampling
from irtd_jax.selection.score import Score

T = TypeVar("T")


class Fitter(Protocol):
    """Runs fits of one job. States come and go as NumPy arrays."""

    @property
    def method(self) -> Auto: ...
    @property
    def sampling(self) -> Sampling: ...

    def start(self, data: Observations, general: bool, iteration: int = 0) -> AutoState:
        """A cold start, under the Gaussian or the ``general`` noise model."""

    def converge(
        self,
        data: Observations,
        state: AutoState,
        tol: float,
        last: int | None = None,
        proceed: Callable[[AutoState], bool] = ...,
        trial: bool = False,
    ) -> AutoState:
        """Run until the fit ends, iteration ``last`` is reached or ``proceed`` refuses."""

    def aside(self, data: Observations, state: AutoState, iterations: int) -> AutoState:
        """``state`` after more iterations, with no growth and no report."""

    def score(self, test: Observations, state: AutoState, rival: AutoState) -> Score:
        """`score.score`."""

    def widened(self, state: AutoState, rank: np.ndarray) -> AutoState:
        """The start of a variational fit, at ``rank`` or as near as the job allows."""

    def call(self, function: Callable[..., T], data: Observations, *arguments: object) -> T:
        """``function(data, *arguments)``, compiled."""

    def split(self, data: Observations) -> tuple[Observations, Observations]:
        """`noise_model.split`."""

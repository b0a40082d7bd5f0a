"""What the engine asks of the form of a model."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

from jax import Array

from irtd_jax.engine.model import ByFactor, Estimate, Model, Record
from irtd_jax.engine.source import Source, Sources
from irtd_jax.engine.state import State
from irtd_jax.likelihoods.working import Working
from irtd_jax.priors.base import Prior, RowProblem, Rows
from irtd_jax.tucker import Factors, Tucker
from irtd_jax.updates import noise

# From the structure and the model as they stand, a factor's number, and its rows' Gram matrices
# and right sides: the ridge regression that the factor's prior solves.
RowProblems = Callable[[Any, Any, int, Array, Array], RowProblem]


class Structure(Record):
    """The form of the cores, its penalty and its block updates. The fields of a subclass are what
    it remembers between sweeps. This base serves `Paper`, which has an iteration of its own.

    A ``problem`` is what `posed` returned. Within a sweep, a ``model`` is whatever `guarded` gave
    to it: anything with ``cores``, ``factors`` and ``_replace``.
    """

    SOLVES_ROWS: ClassVar[bool] = False  # whether `sweep` runs, and so gives the rows' covariances
    NEEDS_FINISH: ClassVar[bool] = False  # whether the sweep's gauge differs from that of a `Fit`
    MAY_AVERAGE: ClassVar[bool] = False  # whether the mask's mean may stand in for the mask
    # Whether every sweep lowers the objective, which is a cheap and sure check of that stand-in.
    DESCENDS: ClassVar[bool] = False
    CREEPS: ClassVar[bool] = False  # whether it gains in steps too small for a rough tolerance
    SOLVED_FOR: ClassVar[tuple[str, ...]] = ()  # the fields that a fixed point depends on

    # The start

    @classmethod
    def constant(
        cls, sources: Sources, values: Sequence[Array], capacity: tuple[int, ...], whole: tuple
    ) -> Model:
        """The model that has one value in each source. A value of zero takes no slice."""
        raise NotImplementedError

    @classmethod
    def adopted(cls, sources: Sources, model: Tucker, rank: Array, whole: tuple) -> Model:
        """One source's ``model`` from elsewhere, with one factor for its symmetric modes."""
        return Model.of(model, sources[0].modes, rank)

    @classmethod
    def begun(cls, sources: Sources, model: Model) -> Self:
        """The structure before its first sweep."""
        return cls()

    # An iteration, in this order

    def imposed(self, prior: Prior) -> Prior:
        """The part of a factor's ``prior`` that this structure can keep to."""
        return prior

    def inflations(
        self, state: State, sources: Sources, workings: Sequence[Working], energies: Sequence[Array]
    ) -> list[Array]:
        """For each source, σ² over the mean square of a residual that has these ``energies``. It
        is M / (M − dof), for M observations."""
        samplings = (source.symmetry.counted_once(source.data.sampling) for source in sources)
        return [noise.noise_variance(each.total, state.rank, each) for each in samplings]

    def felt_inflation(self, inflation: Array, source: Source, working: Working) -> Array:
        """The same for the weighted residual w r, which the solves feel."""
        return inflation

    def posed(self, problem: Any, state: State) -> Any:
        """The `Problem` with the penalty's weights."""
        raise NotImplementedError

    def guarded(self, problem: Any, state: State, exact: bool) -> tuple[State, Any]:
        """The state after a `sweep`, with its objective; and a report for the search.

        If ``exact``, as for the derivative, it is the sweep alone, with no momentum.
        """
        raise NotImplementedError

    def core_step(self, problem: Any, model: Any) -> tuple[Any, Self]:
        """The update of the cores, before the factors'."""
        return model, self

    def row_problems(self, problem: Any, model: Any) -> RowProblems:
        """The penalty as each factor's rows feel it, once the cores have moved."""
        raise NotImplementedError

    def took_rows(
        self, problem: Any, model: Any, factor: int, posed: RowProblem, rows: Rows, grams: dict
    ) -> tuple[Array, Self]:
        """The factor that the solved ``rows`` give, and the structure that has seen them.
        ``grams`` holds each source's own Gram matrices."""
        return rows.factor, self

    def gauge(self, sources: Sources, state: State) -> tuple[State, ByFactor]:
        """The same tensors in the structure's normal form, and the matrices (R, R) that the
        factors were multiplied by."""
        raise NotImplementedError

    def distance(self, problem: Any, old: Model, new: Model) -> Array:
        """By how much the tensors moved: Σ_k p_k ‖new_k − old_k‖², or each of its terms."""
        raise NotImplementedError

    def averaging_held(self, problem: Any, new: State, change: Array, report: Any) -> Any:
        """Whether a step under the mask's mean, which moved by this `distance`, may stand."""
        raise NotImplementedError

    def pruned(self, problem: Any, state: State) -> State:
        """The state without the slices or terms that the penalty is removing."""
        raise NotImplementedError

    # The result

    def aligned(self, sources: Sources, state: State, solution: State) -> tuple[State, ByFactor]:
        """Like `gauge`, for a normal form in which ``solution`` is an isolated fixed point."""
        return self.gauge(sources, state)

    def finished(self, sources: Sources, state: State, solved: Model) -> tuple[Estimate, ...]:
        """Each source's model as `Fit` promises it. The row solves were those of ``solved``."""
        return state.as_they_stand()

    def covariances(self, sources: Sources, state: State) -> ByFactor | None:
        """The rows' covariances (I, R, R), if it has some though it keeps no row solves."""
        return None

    # For the layers above

    def own_rank(self, model: Model, source: int) -> Array:
        """The rank of one source's part of the ``model``."""
        return model.rank

    def spent(self, state: State, source: int) -> Array | None:
        """`Iterate.spent`, for one source."""
        return None

    def concentrations(self, factors: Factors) -> Array:
        """(N, longest mode): the largest share of one direction that each slice holds."""
        raise NotImplementedError

    def restarted(self) -> Self:
        """The structure without momentum, for a model or a problem that has jumped."""
        return self

    def resized(self, capacity: Sequence[int]) -> Self:
        """The structure for a model that is padded to another ``capacity``."""
        return self

"""What `impute` returns."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from irtd_jax.filling.errors import Errors
from irtd_jax.filling.study.bounds import UNBOUNDED, Bounds
from irtd_jax.filling.ways.attempt import simple_ways
from irtd_jax.fit import Fit
from irtd_jax.inputs import checked_key
from irtd_jax.limits import require_memory
from irtd_jax.methods.settings import check_count

if TYPE_CHECKING:
    from irtd_jax.filling.intervals import Spread


class Simple(NamedTuple):
    """The better of the straight line and the mean, and its expected RMSE in the same holes."""

    name: str
    error: float


class HeldOut(NamedTuple):
    """Observations, and what they were filled with when they were hidden."""

    indices: np.ndarray  # (m, N)
    values: np.ndarray
    predictions: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Imputation:
    """Data with its holes filled, how that was done, and how far to trust it.

    Errors, intervals and draws are worked out when they are first asked for. The shapes of
    `errors` and `draws` count only the numeric columns of a DataFrame.

    Attributes:
        outliers: (m, N) indices of the observed values that look wrong, worst first. They are
            kept in `filled`, but did not shape the values around them.
        ways: Each way's share of the filled values.
        variable_mode: The mode whose slices were taken to have units of their own, or None.
        ordered_modes: The modes along which neighbours were taken to be alike.
    """

    _values: Any
    _fit: Fit | Callable[[], Fit] | None
    outliers: np.ndarray
    ways: dict[str, float]
    variable_mode: int | None = None
    ordered_modes: tuple[int, ...] = ()
    _errors: Errors | None = None
    _bounds: Bounds = UNBOUNDED
    _wrap: Callable[[Any], Any] = np.asarray  # gives an array the type and labels of the data

    @functools.cached_property
    def filled(self) -> Any:
        """The data, of its own type, with every observed value kept exactly."""
        return self._wrap(self._values)

    @functools.cached_property
    def fit(self) -> Fit | None:
        """The low-rank model, or None for a single series.

        Where other ways fill far better, its growth is stopped early, and on a small table it is
        not fitted until it is asked for. `decompose` gives the whole fit.
        """
        return self._fit() if callable(self._fit) else self._fit

    @functools.cached_property
    def error(self) -> float | None:
        """The expected RMSE of the filled values, or None if nothing was held out."""
        if self._errors is None:
            return None if self.fit is None else self.fit.validation_error
        return self._errors.rms(self._squares).item()

    def errors(self, mode: int) -> np.ndarray:
        """The expected RMSE (I_mode,) of the values filled in each slice, such as each column."""
        return self._measured("errors").rms(self._squares, self._checked(mode))

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """(low, high), each like `filled`, that hold a true value with the probability ``level``.

        They lie inside the bounds, and have no width at an observed value.
        """
        if isinstance(level, bool) or not isinstance(level, numbers.Real):
            raise TypeError(f"level must be a number between 0 and 1, such as 0.9, not {level!r}")
        if not 0 < float(level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}")
        low, high = self._spread.interval(float(level))
        return self._wrap(self._with(low, self._values)), self._wrap(self._with(high, self._values))

    @functools.cached_property
    def std(self) -> Any:
        """Like `filled`: the expected RMSE of each value, which is 0 where it was observed."""
        return self._wrap(self._with(self._spread.deviation(), np.zeros_like(self._values)))

    def draws(self, n: int, key: Any = 0) -> np.ndarray:
        """An array (n, I_1, ..., I_N) of plausible completions, for multiple imputation."""
        check_count("n", n)
        rng = np.random.default_rng([*np.asarray(checked_key(key)).tolist(), 1])
        size = 16 * n * self._values.size
        require_memory(size, f"{n:,} draws", "ask for fewer at a time, each time with a new key")
        return np.stack([self._with(draw, self._values) for draw in self._spread.draws(n, rng)])

    @functools.cached_property
    def simple(self) -> Simple | None:
        """What the straight line or the mean would have done, or None if that was not measured."""
        if self._errors is None:
            return None
        name, squares = self._simple_squares
        return Simple(name, self._errors.rms(squares).item())

    def simple_errors(self, mode: int) -> np.ndarray:
        """`errors`, for the way that `simple` names."""
        return self._measured("simple_errors").rms(self._simple_squares[1], self._checked(mode))

    @property
    def held_out(self) -> HeldOut | None:
        """What the shares and the errors rest on, or None if the ways were not compared."""
        if self._errors is None:
            return None
        contest = self._errors.contest
        indices = np.concatenate([np.argwhere(fold.held) for fold in contest.folds])
        values = contest.at_held(contest.data)
        return HeldOut(indices[:, : self._values.ndim], values, contest.predictions)

    @functools.cached_property
    def _squares(self) -> np.ndarray:
        errors = self._measured("error")
        return errors.of(errors.contest.predictions)

    @functools.cached_property
    def _simple_squares(self) -> tuple[str, np.ndarray]:
        errors = self._measured("simple")
        ways = simple_ways(errors.contest.setting.layout)
        found = ((way.name, errors.of(errors.contest.guesses(way))) for way in ways)
        return min(found, key=lambda pair: errors.rms(pair[1]).item())

    @functools.cached_property
    def _spread(self) -> "Spread":
        from irtd_jax.filling.intervals import Spread  # it needs SciPy, which is slow to load

        errors = self._measured("an interval, a deviation or a draw")
        return Spread(errors, self._values.reshape(errors.holes.shape).astype(float), self._bounds)

    def _with(self, in_holes: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
        array = elsewhere.copy()
        array[self._spread.errors.holes.reshape(array.shape)] = in_holes
        return array

    def _measured(self, name: str) -> Errors:
        if self._errors is None:
            raise ValueError(
                f"{name} needs the misses on held-out entries, and there are none: "
                "use the default method, on data that is not sharded and has enough observations"
            )
        return self._errors

    def _checked(self, mode: int) -> int:
        order = self._values.ndim
        try:
            mode = operator.index(mode)
        except TypeError:
            raise TypeError(f"mode must be an integer, not {mode!r}") from None
        if not -order <= mode < order:
            raise ValueError(f"the data has no mode {mode}: use 0 to {order - 1}")
        return mode % order

    def __repr__(self) -> str:
        ways = ", ".join(f"{name} {share:.0%}" for name, share in self.ways.items())
        return f"Imputation(shape={self._values.shape}, filled by {ways})"

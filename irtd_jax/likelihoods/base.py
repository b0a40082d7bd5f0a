"""`Likelihood`, and the iteratively reweighted least squares (IRLS) that fits any of them."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from irtd_jax.execution.branching import when
from irtd_jax.inputs import covariates
from irtd_jax.inputs.covariates import filled
from irtd_jax.inputs.likelihood_check import check_likelihood
from irtd_jax.inputs.settings import Modes
from irtd_jax.inputs.terms import Term
from irtd_jax.likelihoods.damping import Damping, OvershootTest, eta_at, retried, with_response
from irtd_jax.likelihoods.slice_statistics import typical_size
from irtd_jax.likelihoods.working import Iterate, Working, constant_model
from irtd_jax.observations import Given, Observations, Split
from irtd_jax.tucker import inner

Moved = TypeVar("Moved", bound=Iterate)


class _PropertyOrMethod:
    """`Likelihood.reported` has been released as both, so an instance's is the instance itself,
    which can be called."""

    def __init__(self, method: Callable) -> None:
        self.method = method

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self.method if instance is None else instance


class Likelihood(Term):
    """The base class of a noise model p(y | η), where η is the Tucker model's value at an entry.

    A subclass defines `log_prob` and `mean`. The fit maximises Σ w log p(y | η) minus the penalty,
    for sample weights w, by iteratively reweighted least squares on the `derivatives`. `allows`,
    `learn`, `quantile` and `deviance` are optional. Other methods are the solver's, and may change.

    Attributes:
        NORMALISED: Set it to True if `log_prob` is a true log-probability. Otherwise a dispersion
            is estimated, and a constant factor in `log_prob` changes nothing.
        LEARNED: The names of the attributes that `learn` changes.
        SUPPORT: The values that `allows` accepts, in words, for error messages.

    >>> class Gamma(Likelihood):
    ...     def log_prob(self, y, eta):
    ...         return -eta - y * jnp.exp(-eta)
    ...     def mean(self, eta):
    ...         return jnp.exp(eta)
    >>> [x.tolist() for x in Gamma().derivatives(jnp.array([3.0]), jnp.zeros(1))]
    [[2.0], [3.0]]
    """

    # Whether `log_prob` is a true log-probability, so that the noise is at least what it says.
    # Otherwise the dispersion is estimated, and a constant factor in `log_prob` changes nothing.
    NORMALISED: ClassVar[bool] = False
    LEARNED: ClassVar[tuple[str, ...]] = ()  # the attributes that `learn` changes
    SUPPORT: ClassVar[str] = "a value at which log_prob is finite"  # for error messages
    QUADRATIC: ClassVar[bool] = False  # whether −log p is the squared error
    ADDITIVE: ClassVar[bool] = False  # whether η is the rate of counts, which IRLS does not fit
    # Validation's multiples of the strength: those that it always tries, and those while it gains.
    # The precisions vary from entry to entry, so a weaker penalty suits than the Gaussian's.
    PATH: ClassVar[tuple[tuple[float, ...], ...]] = (2.0, 1.0, 0.7, 0.5, 0.4, 0.32), (0.25,)
    DAMPING: ClassVar[Damping] = Damping()

    def log_prob(
        self, y: Float[Array, "*shape"], eta: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """log p(y | η), entry by entry, up to a term that does not depend on η.

        Args:
            y: The observed values, of any shape.
            eta: The model's values η, of the same shape.

        >>> import irtd_jax as irtd
        >>> binary = irtd.Auto(likelihood="binary").likelihood
        >>> round(float(binary.log_prob(jnp.ones(1), jnp.zeros(1))[0]), 3)  # log ½
        -0.693
        """
        raise TypeError(f"the likelihood {self.name} needs a method log_prob(self, y, eta)")

    def mean(self, eta: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """E[y | η], entry by entry: the inverse of the link function.

        Args:
            eta: The model's values η, of any shape.

        >>> import irtd_jax as irtd
        >>> binary = irtd.Auto(likelihood="binary").likelihood
        >>> binary.mean(jnp.zeros(1)).tolist()
        [0.5]
        """
        raise TypeError(f"the likelihood {self.name} needs a method mean(self, eta)")

    def allows(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """The support: true for each value that can occur. A fit refuses any other, with its index.

        Args:
            y: The observed values, of any shape.

        >>> import irtd_jax as irtd
        >>> counts = irtd.Auto(likelihood="counts").likelihood
        >>> counts.allows(jnp.array([-1.0])).tolist()
        [False]
        """
        return y == y

    def learn(
        self,
        y: Float[Array, "*shape"],
        eta: Float[Array, "*shape"],
        weights: Float[Array, "*shape"],
    ) -> Self:
        """A copy whose `LEARNED` attributes have taken a step toward their best values.

        It is called in every iteration. The default learns nothing.

        Args:
            y: The observed values, of any shape.
            eta: The model's values η, of the same shape.
            weights: The sample weights, of the same shape. An entry of weight 0 is no observation.

        >>> import irtd_jax as irtd
        >>> counts = irtd.Auto(likelihood="counts").likelihood
        >>> float(counts.learn(jnp.array([3.0]), jnp.zeros(1), jnp.ones(1)).dispersion)
        2.0
        """
        return self

    def quantile(
        self,
        level: Float[Array, "*shape"],
        mean: Float[Array, "*shape"],
        error: Float[Array, "*shape"],
    ) -> Float[Array, "*shape"]:
        """A quantile of a new observation, entry by entry. `Fit.interval` needs it.

        Args:
            level: The probability of a value below the quantile, of any shape.
            mean: The predicted mean, of the same shape.
            error: The standard error of that mean, of the same shape.

        >>> import irtd_jax as irtd
        >>> counts = irtd.Auto(likelihood="counts").likelihood
        >>> counts.quantile(jnp.array([0.5]), jnp.array([10.0]), jnp.zeros(1)).tolist()
        [7.0]
        """
        raise ValueError(
            f"the likelihood {self.name} has no quantile method, so its fit has no intervals: "
            "use fit.std for the standard error of the mean"
        )

    def deviance(
        self, y: Float[Array, "*shape"], eta: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """The unit deviance 2 log(p(y | the best η for y) / p(y | η)), for `Fit.outliers`.

        Args:
            y: The observed values, of any shape.
            eta: The model's values η, of the same shape.

        >>> import irtd_jax as irtd
        >>> counts = irtd.Auto(likelihood="counts").likelihood
        >>> counts.deviance(jnp.ones(1), jnp.zeros(1)).tolist()  # y equals its mean
        [0.0]
        """
        raise ValueError(
            f"outliers has no meaning for the likelihood {self.name}, which has no deviance "
            "method: compare the data with fit.reconstruct()"
        )

    # What the solver asks

    @property
    def name(self) -> str:
        """The name by which messages and saved fits know it."""
        return type(self).__name__

    @property
    def has_outliers(self) -> bool:
        """Whether `Fit.outliers` has a meaning."""
        return type(self).deviance is not Likelihood.deviance

    def derivatives(
        self, y: Float[Array, "*shape"], eta: Float[Array, "*shape"]
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The score ∂ log p / ∂η and the precision −∂² log p / ∂η², entry by entry.

        Args:
            y: The observed values, of any shape.
            eta: The model's values η, of the same shape.

        >>> import irtd_jax as irtd
        >>> binary = irtd.Auto(likelihood="binary").likelihood
        >>> [x.tolist() for x in binary.derivatives(jnp.ones(1), jnp.zeros(1))]
        [[0.5], [0.25]]
        """
        score = jax.grad(lambda eta: jnp.sum(self.log_prob(y, eta)))
        first, second = jax.jvp(score, (eta,), (jnp.ones_like(eta),))
        return first, -second

    def check(self, given: Given) -> None:
        """Raise ``ValueError`` for a wrong shape, a NaN or an impossible value. Tracers pass."""
        check_likelihood(self, given)

    def observe(self, given: Given, split: Split | None) -> Observations:
        """The observations in the form that this likelihood reads: their values stay exact."""
        data = given.observe(split, scaled=False)

        def laid_out(array: Array) -> Array:
            like = dataclasses.replace(given, values=array.astype(data.dtype), weights=None)
            return filled(like.observe(split, scaled=False).values, data.mask)

        arrays = covariates.at_values(self, given)
        return dataclasses.replace(data, covariates=jax.tree.map(laid_out, arrays))

    def on(self, data: Observations) -> Self:
        """The likelihood with its covariates laid out like these values."""
        return self.replace(**data.covariates)

    def subset(self, data: Observations, kept: Array) -> Observations:
        """Those of the observations where ``kept`` is true, in the same form."""
        return data.under(kept, scaled=False)

    def noise_options(self, scale: Modes, robust: bool | str) -> tuple[Modes, bool | str]:
        """What is left of the settings ``scale`` and ``robust`` under this likelihood."""
        if robust is True or scale not in ("auto", ()):
            raise ValueError(
                f"scale and robust belong to the Gaussian likelihood, not {self.name}: "
                "leave them out"
            )
        return (), False

    def extended(
        self, data: Observations, scale: Modes, robust: bool, on: ArrayLike, logs: Array | None
    ) -> "Likelihood":
        """The likelihood with slice scales, which start at ``logs``, and outliers. Unless they are
        switched ``on``, it has their shapes and learns neither."""
        return self

    def started(self, data: Observations) -> tuple[Self, Array, Array]:
        """For a cold start: the likelihood, the unit of the core, and a constant η in that unit."""
        one, eta = jnp.ones((), data.dtype), self.constant(data.values, data.mask, data.covariates)
        return self.adapted(data, constant_model(data, eta, one)), one, eta

    def adapted(self, data: Observations, model: Iterate) -> Self:
        """The likelihood with its own numbers fitted to a ``model`` that it has not seen."""
        if not self.LEARNED:
            return self
        y, eta = _at_entries(data, model)
        return jax.lax.fori_loop(0, 12, lambda _, old: old._learned_from(data, y, eta), self)

    def linearised(self, data: Observations, model: Iterate) -> tuple[Working, Self]:
        """The least-squares problem at ``model``, and the likelihood for the next iteration."""
        (y, eta), weights, total = _at_entries(data, model), data.mask, data.sampling.total
        own = self.on(data)
        width = own._width(y, eta, weights, model.elapsed)
        score, precision, floor = own._newton_terms(y, eta, weights, width)
        typical, gain = jnp.sum(precision) / total + 1e-30, jnp.sum(precision + floor) / total
        precision = (precision + floor) / gain
        residual = jnp.where(jnp.isfinite(y), score, jnp.nan) / (gain * model.scale)
        errors = y - own.mean(eta)
        working = Working(
            with_response(data, eta / model.scale, residual, precision),
            residual,
            error=jnp.sqrt(inner(weights * errors, errors) / total + 1e-36),
            squares=score**2 / typical,
            inliers=jnp.sign(weights),
            least_variance=self.NORMALISED * typical / gain / (gain * model.scale**2),
            gain=gain,
            width=width,
        )
        return working, self._learned_from(data, y, eta)

    def working(self, data: Observations, model: Iterate) -> Working:
        """That problem alone, with no work spent on learning."""
        return self.linearised(data, model)[0]

    def stepped(
        self, data: Observations, model: Moved, working: Working, step: Callable[[Working], Moved]
    ) -> Moved:
        """``step(working)``, retried with more precision at the entries where it overshot.

        The score stays as it is, so the fixed points do too.
        """

        def attempt(workings: dict[int, Working]) -> tuple[Moved, dict[int, Moved]]:
            moved = step(workings[0])
            return moved, {0: moved}

        return retried({0: overshoot_test(self, data, model, working)}, attempt, model)

    def levelled(self, working: Working) -> tuple[Working, Array | float]:
        """The problem at the unit RMS that the search for the rank counts on, and the divisor."""
        square = inner(working.data.targets, working.data.values) / working.data.sampling.total
        level = jnp.sqrt(jnp.where(square > 0, square, 1))
        return working.divided(level), level

    def undiscounted(self) -> "Likelihood":
        """The same noise with no outliers."""
        return self

    def unit_for(self, data: Observations, scale: Array) -> Array:
        """The unit that a core of this ``scale`` must have to meet other ``data``."""
        return scale

    def tied(self, modes: tuple[int, ...]) -> Self:
        """The likelihood with one set of numbers for the slices of these symmetric ``modes``."""
        return self

    def rebuilt(self, settings: Self, data: Observations) -> Self:
        """What was learned, with every other number taken afresh from the user's ``settings``."""
        return settings.replace(**{name: getattr(self, name) for name in self.LEARNED})

    def relative_loss(self, test: Observations, own: Array, rival: Array, kept: Array) -> Array:
        """How much worse one η predicts ``test`` than its rival does, as a ratio like that of two
        RMSEs. It is exp(the mean gap in log-likelihood / twice a typical entry's loss)."""
        y, law, total = filled(test.values, test.mask), self.on(test), test.sampling.total
        losses, others = (-test.mask * law.log_prob(y, eta) for eta in (own, rival))
        if self.NORMALISED:  # a Gaussian's loss is ½, and a nearly certain link's is far less
            typical = jnp.minimum(jnp.sum(others), total / 2)
        else:
            score, precision, _ = law._newton_terms(y, rival, test.mask, 1.0)
            typical = inner(score, score) / (2 * jnp.sum(precision) / total)
        return jnp.exp(jnp.sum(losses - others) / (2 * typical + 1e-30))

    @property
    def log_units(self) -> Array | None:
        """The table (N, longest mode) of the logs of what each slice is divided by, if any."""
        return None

    @property
    def log_scales(self) -> Array | None:
        """The same table for each slice's learned deviation, if any."""
        return None

    @property
    def discounts(self) -> Array | np.bool_:
        """Whether it gives outliers less weight."""
        return np.False_

    @property
    def reweights(self) -> bool:
        """Whether the least-squares problem has other weights than the mask."""
        return True

    @_PropertyOrMethod
    def reported(self, learned: "Likelihood | None" = None) -> "Likelihood":
        """`Fit.likelihood`, for a fit that began with this one and ended with ``learned``."""
        return self if learned is None or self.QUADRATIC else learned

    def __call__(self, learned: "Likelihood | None" = None) -> "Likelihood":
        """``likelihood.reported(...)``, since that attribute is ``likelihood`` itself."""
        return Likelihood.reported(self, learned)

    def error_of_mean(self, eta: Array, error: Array) -> Array:
        """The standard error of `mean`, from that of η, by the delta method."""
        return abs(jax.jvp(self.mean, (eta,), (error,))[1])

    def interval(self, level: Array, mean: Array, error: Array, noise: Array) -> tuple[Array, ...]:
        """The prediction interval. It is no program, since a user's `quantile` may call SciPy."""
        tails = (jnp.full_like(error, (1 + side * level) / 2) for side in (-1, 1))
        return tuple(self.quantile(tail, mean, error) for tail in tails)

    def residual_sizes(self, y: Any, eta: Any, weights: Any, deviation: float) -> np.ndarray:
        """On the host, each deviance residual's size: about that of a standard Gaussian."""
        return np.sqrt(np.maximum(self.deviance(y, eta), 0))

    def _learned_from(self, data: Observations, y: Array, eta: Array) -> Self:
        learned = self.on(data).learn(y, eta, data.mask)
        return learned.replace(**{name: vars(self)[name] for name in data.covariates})

    def _newton_terms(
        self, y: Array, eta: Array, weights: Array, width: Any
    ) -> tuple[Array, Array, Array]:
        """The weighted scores, their precisions, and a floor to add to those."""
        score, precision = self._widened(y, eta, width)
        # Where log p is not concave, score / residual takes the curvature's place, as in robust
        # regression. For an exponential family that is Fisher scoring.
        mean, slope = jax.jvp(self.mean, (eta,), (jnp.ones_like(eta),))
        sizes = jnp.sign(weights) * jnp.abs(y - mean) / jnp.maximum(jnp.abs(slope), 1e-15)
        sizes = jnp.nan_to_num(sizes, posinf=0)  # where the mean has overflowed
        secant = jnp.abs(score) / (sizes + typical_size(sizes) / 2 + 1e-18)
        # A link that is all but certain is concave, though its curvature has rounded to zero.
        usual = inner(weights, jnp.abs(slope)) / jnp.sum(weights)
        concave = (precision > 0) | (jnp.abs(slope) < self.DAMPING.saturated * usual)
        precision = weights * jnp.where(precision > 0, precision, secant)
        floor = jnp.where(concave, *self.DAMPING.floors) * jnp.sum(precision) / jnp.sum(weights)
        return weights * score, precision, weights * (floor + 1e-30)

    def _widened(self, y: Array, eta: Array, width: Any) -> tuple[Array, Array]:
        """The `derivatives` of a likelihood that is ``width`` times as wide about its mean."""
        mean = self.mean(eta)
        score, precision = self.derivatives(jnp.where(width > 1, mean + (y - mean) / width, y), eta)
        return width * score, precision

    def _width(self, y: Array, eta: Array, weights: Array, elapsed: Any) -> Array:
        """The least widening that puts enough of the residuals where log p is concave.

        This is graduated non-convexity. Early in a fit the residual is mostly signal, which a
        narrow likelihood with heavy tails would ignore. As the fit improves the width returns to 1.
        """
        law, y, eta, weights = jax.lax.stop_gradient((self, y, eta, weights))
        one, (score, precision) = jnp.ones((), eta.dtype), law.derivatives(y, eta)
        (first, last), fall = self.DAMPING.concave, self.DAMPING.fall
        share = last + (first - last) * fall ** (elapsed * one)

        def is_concave(precision: Array) -> Array:
            return jnp.sum(weights * (precision > 0)) >= share * jnp.sum(weights)

        def bisected(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            enough = is_concave(law._widened(y, eta, middle)[1])
            return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

        def searched(_: Array) -> Array:
            # A law with atoms, such as extra zeros, jumps when a value is moved.
            jump = weights * (law._widened(y, eta, 1.001)[0] - score)
            smooth = inner(jump, jump) < 0.01 * inner(weights * score, weights * score)
            width = jax.lax.fori_loop(0, 14, bisected, (one, self.DAMPING.widest * one))[1]
            return jnp.where(smooth & (width < self.DAMPING.widest), width, 1)

        return when(jnp.any(weights * precision < 0) & ~is_concave(precision), searched, one)

    def constant(self, values: Array, weights: Array, arrays: dict[str, Array]) -> Array:
        """The η nearest to zero whose `mean` is within a standard error of the data's."""
        total = jnp.sum(weights)
        mean = inner(weights, values) / total
        error = jnp.sqrt(inner(weights, (values - mean) ** 2)) / total
        outward = np.sinh(np.arange(0, 20, 0.01))[:, None] * [1, -1]
        etas = jnp.asarray(outward.ravel(), values.dtype)
        usual = self.replace(**{name: inner(weights, a) / total for name, a in arrays.items()})
        gaps = jnp.nan_to_num(jnp.abs(usual.mean(etas) - mean), nan=np.inf)
        return etas[jnp.argmin(jnp.maximum(gaps, jnp.where(error > 0, error, 0.5 / total)))]


def reported(family: Likelihood, learned: Likelihood) -> Likelihood:
    """`Likelihood.reported`, overridden as a property, or as a method with or without its
    argument."""
    hook = type(family).reported
    if callable(hook) and len(inspect.signature(hook).parameters) > 1:
        return hook(family, learned)
    own = Likelihood.reported(family, learned)
    return hook(own) if callable(hook) else own.reported


def deviance_gap(likelihood: Likelihood, data: Observations, own: Array, rival: Array) -> Array:
    """2 Σ w log(p(y | ``rival``) / p(y | ``own``)), for two η that are laid out like the values."""
    law, y = likelihood.on(data), filled(data.values, data.mask)
    ours, theirs = (law.log_prob(y, filled(eta, data.mask)) for eta in (own, rival))
    return jnp.nan_to_num(2 * inner(data.mask, theirs - ours), nan=np.inf)


def overshoot_test(
    likelihood: Likelihood, data: Observations, model: Iterate, working: Working
) -> OvershootTest:
    """The test of a step from ``model``, near which ``working`` stands for the ``likelihood``."""
    (y, eta), law = _at_entries(data, model), likelihood.on(data)

    def score_at(eta: Array) -> Array:
        return law._widened(y, eta, working.width)[0]

    return OvershootTest(data, working, model.scale, eta, score_at(eta), score_at, law.DAMPING)


def _at_entries(data: Observations, model: Iterate) -> tuple[Array, Array]:
    """y and η, laid out like the values."""
    return filled(data.values, data.mask), eta_at(data, model)

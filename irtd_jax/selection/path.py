"""``validate=True``: a regularisation path from a strong penalty to a weak one, warm-started."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.selection import scarce_data
from irtd_jax.selection.fitter import Fitter
from irtd_jax.selection.noise_model import fails, prefers_general, with_heavy_tails
from irtd_jax.selection.stopping import STOPPING
from irtd_jax.status import Diverged
from irtd_jax.tucker import Tucker

FEW_PER_ROW = 200  # entries, below which a factor row's own uncertainty can matter
HIGHEST_VARIATIONAL = 10  # a higher plain rank shows that the rows hold enough after all

# Told of each round's model. False ends the path: a caller's other candidates are too far ahead.
Veto = Callable[[Tucker], bool]


class Trial(NamedTuple):
    """The best fit without the held-out entries."""

    state: State
    errors: tuple[float, ...]  # each source's RMSE on them, in its units, without the outliers
    share: float  # its loss as a share of the mean's, each slice in its own unit
    has_outliers: tuple[bool, ...]  # among each source's held-out values
    rival: Tucker | None = None  # the earliest model that predicted nearly as well

    @property
    def error(self) -> float:
        """That of the first source, as the ``model`` and the ``rival`` are."""
        return self.errors[0]

    @property
    def model(self) -> Tucker:
        """The best model η, padded, in the data's units."""
        return self.state.part().tucker

    @property
    def beats_mean(self) -> bool:
        """Or is exact, as the mean is on constant data."""
        return self.share < STOPPING.beats_mean or self.error <= 1e-5 * float(
            self.state.noises[0].scale
        )


@dataclasses.dataclass
class _Path:
    """One fit on its way along the path, and its best state so far.

    The likelihood's own numbers change on the way, so each state is scored against the best before
    it. A share is the product of those ratios.
    """

    fitter: Fitter
    train: Sources
    test: Sources
    tol: float
    in_reach: Veto
    state: State
    mean: State  # the constant, which is the model to beat
    best: Trial | None = None
    seed: State | None = None  # the best under no less than the method's own strength
    vetoed: bool = False
    seen: list[tuple[float, Tucker]] = dataclasses.field(default_factory=list)

    @property
    def share(self) -> float:
        return np.inf if self.best is None else self.best.share

    @property
    def trial(self) -> Trial:
        return self.best or self._scored(self.state)

    def advance(self, strength: float) -> bool:
        """Fit at ``strength``. False once more rank has made the prediction worse."""
        strong = np.asarray(strength, self.train[0].data.dtype)
        state = self.state.replace(method=dataclasses.replace(self.state.method, strength=strong))
        state = state.reopened(may_grow=True).searching(due=state.due)

        def proceed(state: State) -> bool:
            return not (state.due and state.search.is_presentable(state)) or self._improves(state)

        try:
            self.state = self.fitter.converge(self.train, state, self.tol, None, proceed, True)
        except Diverged:
            if self.best is None or not self.best.beats_mean:
                raise
            return False  # a stronger penalty's fit stands
        going = self._improves(self.state)
        if self.seed is None or strength >= np.asarray(self.fitter.method.strength):
            self.seed = self.trial.state
        return going

    def try_variational(self, rank: np.ndarray, tol: float) -> None:
        """Widen the seed and fit it with its rows' covariances. Keep it if it is better."""
        state = self.fitter.widened(self.seed or self.state, rank)
        with contextlib.suppress(Diverged):  # the plain fit stands
            found = self._scored(self.fitter.converge(self.train, state, tol, trial=True))
            if STOPPING.gains_beyond_luck(
                found.share, self.share, float(self.test[0].data.sampling.total)
            ):
                self.best = found

    def _scored(self, state: State) -> Trial:
        found = self.fitter.score(self.test, state, self.best.state if self.best else self.mean)
        share = float(found.ratio) * (self.best.share if self.best else 1)
        self.seen.append((share, state.part().tucker))
        return Trial(state, (*found.rmse.tolist(),), share, (*(found.outliers > 0).tolist(),))

    def _improves(self, state: State) -> bool:
        found = self._scored(state)
        if found.share < self.share or self.best is None:
            self.best = found
        larger = state.rank.sum() > self.best.state.rank.sum()
        # A fit that has found nothing yet says nothing about weaker penalties.
        telling = self.best.beats_mean or scarce_data.has_had_time(self.train, state)
        self.vetoed = self.vetoed or not self.in_reach(state.part().tucker)
        return not (
            self.vetoed or (STOPPING.overfits(found.share, self.share) and larger and telling)
        )


def follow(
    fitter: Fitter,
    data: tuple[Sources, Sources],
    tols: tuple[float, float],
    resumed: State | None,
    strongest: float,
    in_reach: Veto,
) -> Trial:
    """Find the strength, the rank and the noise model that best predict ``data[1]`` from
    ``data[0]``. An interrupted path goes on from the state ``resumed``, at ``strongest``.
    The ``tols`` are those of a plain fit and of a variational one."""
    direct = data[0][0].data.direct
    method, own = fitter.method, float(fitter.method.strength)  # type: ignore[arg-type]

    def begun(general: bool, state: State | None = None) -> _Path:
        mean = fitter.start(data[0], general)
        return _Path(fitter, *data, tols[0], in_reach, state or mean, mean)

    def chosen() -> _Path:
        """`noise_model`'s rule, with the paths for its trials."""
        if len(paths) == 2:
            gaussian, general = (path.trial.state for path in paths)
            return paths[bool(prefers_general(fitter.score(data[1], general, gaussian), direct))]
        return paths[0]

    path = begun(False, resumed)
    paths = [path]  # under the Gaussian, and then under the general model
    usual, weaker = ([own * multiple for multiple in part] for part in method.family.PATH)
    strengths = usual + weaker
    for strength in [s for s in strengths if s <= strongest] or strengths:
        search = path.state.search
        if strength > own and 0 < path.state.elapsed == search.age:
            continue  # nothing has been added since the start, so small steps would show nothing
        before, going = path.share, path.advance(strength)
        discounts = any(noise.likelihood.discounts for noise in path.state.noises)
        untested = method.chooses_noise and len(paths) == 1 and not discounts
        if untested and fitter.call(fails, data[0], path.state, method, np.True_):
            paths.append(begun(True))
            going_too = paths[1].advance(strength)
            path.state = with_heavy_tails(path.state)
            path.best = path.trial._replace(state=with_heavy_tails(path.trial.state))
            if chosen() is not path:
                path, going, before = paths[1], going_too, np.inf
        if not going or (strength <= usual[-1] and not STOPPING.gains(path.share, before)):
            break
    # A row's variance is known only where no operator couples it to the others.
    may_widen = direct and not path.vetoed
    if may_widen and (rank := _variational_rank(fitter, path.seed or path.state)) is not None:
        # Plain fits of such data keep so little that they hardly tell the two noises apart.
        for each in paths:
            each.try_variational(rank, tols[1])
        path = chosen()
    rivals = (model for share, model in path.seen if share <= 1.5 * path.share)
    return path.trial._replace(rival=next(rivals, path.trial.model))


def _variational_rank(fitter: Fitter, state: State) -> np.ndarray | None:
    """The rank for a variational fit, which gains from slices too weak for a plain fit to keep.

    None unless rows hold few entries: very few in two modes, or few in data that is mostly missing.
    """
    sampling = fitter.samplings[0]
    per_row = np.asarray(sampling.total / sampling.lengths)
    sparse = per_row < FEW_PER_ROW
    wanted = np.sum(per_row < FEW_PER_ROW / 2) >= 2 or (sparse.any() and sampling.fraction < 0.1)
    able = state.model.cores[0].dtype.kind == "f" and not np.any(state.search.ranks.least)
    able &= fitter.method.may_be_variational
    if not (wanted and able and state.rank.max() <= HIGHEST_VARIATIONAL):
        return None
    # The core is still a point estimate, so in a tensor a large one overfits.
    modes = max(int(sparse.sum()), 2)
    wide = np.maximum(state.rank, 12 if modes == 2 else 8 if modes <= 4 else 3)
    # Beside two such modes, one with full rows is a context, which scales all their components.
    return np.where(sparse, wide, 1 if np.count_nonzero(sparse) > 1 else state.rank)

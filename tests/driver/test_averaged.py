"""Large arrays are fitted under the mask's mean. Here a small one counts as large."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, tucker_tensor
from irtd_jax.driver import capacity, programs, runner
from irtd_jax.driver.job import checked_job
from irtd_jax.engine.iteration import iterate
from irtd_jax.observations import observe
from irtd_jax.observations.averaged import Averaged
from irtd_jax.observations.even import by_row
from irtd_jax.searches.term_moves import DROP
from irtd_jax.tucker import Tucker
from tests.updates import naive

SHAPE, RANK = (48, 48, 48), (3, 4, 5)


def both_fits(data, monkeypatch):
    """The exact fit, the fit that may average, and each of its stretches' verdicts."""
    exact, verdicts, iterate = irtd.decompose(data), [], programs.iterate

    def watched(*arguments):
        result = iterate(*arguments)
        verdicts.append(result[0].averaged)
        return result

    monkeypatch.setattr(runner, "PLAN", capacity.CapacityPlan(averaged_from=0))
    monkeypatch.setattr(programs, "iterate", watched)
    return exact, irtd.decompose(data), verdicts


def test_on_a_full_array_the_equations_are_the_exact_ones():
    values, _, core, factors = case = naive.random_case(missing=0)
    data, anchor = observe(values), Tucker(0.5 * core, [a + 0.1 for a in factors])
    equations = Averaged(data, data.residual(*anchor), anchor)
    h = naive.kronecker(factors)
    assert_allclose(naive.vec(equations.normal(core, factors)), h.T @ h @ naive.vec(core), 1e-4)
    for mode in range(core.ndim):
        grams, targets = equations.row_equations(core, factors, mode)
        for ours, wanted in zip(
            (by_row(grams), targets), naive.row_equations(case, mode), strict=True
        ):
            assert_allclose(ours, wanted, atol=1e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("snr", [10, 40])
def test_an_even_mask_gives_the_exact_fit_without_a_gram_matrix(snr, monkeypatch):
    truth, data, _ = corrupt(tucker_tensor(SHAPE, RANK), 0.6, snr)
    exact, fit, verdicts = both_fits(data, monkeypatch)
    assert all(verdicts) and fit.rank == exact.rank == RANK
    error = relative_error(exact.reconstruct(), truth)
    assert relative_error(fit.reconstruct(), exact.reconstruct()) < 0.05 * error
    places = np.argwhere(np.isnan(data))[::500]
    assert_allclose(fit.std(places), exact.std(places), rtol=0.1)


def test_a_block_of_holes_sends_the_fit_back_to_the_mask_itself(monkeypatch):
    truth, data, _ = corrupt(tucker_tensor(SHAPE, RANK), 0.2, 20)
    data[:42, :42] = np.nan
    exact, fit, verdicts = both_fits(data, monkeypatch)
    assert None in verdicts and 1 <= sum(v is not None and not v for v in verdicts) <= 5
    assert fit.rank == exact.rank and len(fit.history.error) == fit.iterations
    assert relative_error(fit.reconstruct(), truth) < 1.05 * relative_error(
        exact.reconstruct(), truth
    )


def test_a_refusal_while_a_term_is_being_dropped_ends_the_stretch():
    data = np.ones((5, 5, 5))
    fitter = runner.Runner(checked_job(data, None, irtd.CP(), 4, *[None] * 4).alone, None, None)
    sources = fitter.joint.observe()
    state = fitter.call(programs.grow, sources, fitter.start(sources, general=False))
    spoilt = jax.tree.map(lambda part: np.full_like(part, 1e30), state.search.rival)
    state = state.searching(move=np.int32(DROP), rival=spoilt).replace(averaged=np.True_)
    new = fitter.call(iterate, sources, state, np.float32(0))
    assert new.refused and new.iteration == state.iteration

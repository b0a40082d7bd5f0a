"""A costly search ends when it stops predicting better."""

import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems import cases, data
from irtd_jax.engine.model import MOST_COMPONENTS
from irtd_jax.solver.controls import component_range


def hidden_error(values, truth, method):
    fit, holes = irtd.decompose(values, method=method), np.isnan(values)
    return fit, cases.relative_error(np.asarray(fit.reconstruct())[holes], truth[holes])


def test_the_search_stops_adding_terms_for_noise_that_differs_from_fibre_to_fibre():
    rng, shape = np.random.default_rng(0), (8, 120, 100)
    truth = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 4)) for n in shape))
    levels = 0.1 * np.exp(0.6 * rng.normal(size=(*shape[:2], 1)))
    values = np.where(rng.random(shape) < 0.8, truth + levels * rng.normal(size=shape), np.nan)
    fit, error = hidden_error(values, truth, irtd.CP(scale=(), robust=False))
    assert fit.status == irtd.Status.CONVERGED and fit.iterations < 200
    assert fit.rank[0] <= 48 and error < 0.1


def test_many_true_terms_in_white_noise_are_all_found():
    rng = np.random.default_rng(0)
    truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 45, 40)))
    fit, error = hidden_error(cases.corrupt(truth, 0.5, 20).data, truth, irtd.CP())
    assert fit.rank[0] == 40 and error < 0.04


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.ComponentsWarning")
def test_cp_of_the_flow_injection_data_ends_and_fills_as_well_as_tucker(data_dir):
    truth = data.flow()
    values = cases.hide(truth, cases.random_mask(truth.shape, 0.2)).data
    (fit, ours), (_, theirs) = (hidden_error(values, truth, m) for m in (irtd.CP(), irtd.Auto()))
    assert fit.iterations < 450 and ours < 1.02 * theirs


def test_the_default_ceiling_has_no_spare_terms_and_is_reported_when_it_presses():
    ranks = component_range(10**4, None, None)
    assert ranks.room == ranks.most == MOST_COMPONENTS
    assert [bool(ranks.caps(np.array([r]))[0]) for r in (200, 251, 256)] == [False, True, True]
    given = component_range(10**4, 64, None)
    assert given.room == 96 and not given.caps(np.array([63]))

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irtd_jax as irtd
from experiments.problems.dirt import as_listed
from irtd_jax.observations import observe

SHAPE, RANDOM = (20, 18, 12), np.random.default_rng(0)


def normal(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


def error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


FACTORS = [normal(length, 2) for length in SHAPE]
TRUTH, SEEN = np.einsum("ir,jr,kr->ijk", *FACTORS), RANDOM.random(SHAPE) < 0.5
DATA, METHOD = np.where(SEEN, TRUTH + 0.2 * normal(*SHAPE), np.nan), irtd.Auto(smooth=())


@pytest.mark.parametrize("layout", [np.asarray, as_listed])
def test_the_row_equations_are_hermitian_as_written_naively(layout):
    core = normal(3, 4, 2).astype("F")
    factors = [normal(n, r).astype("F") for n, r in zip(SHAPE, core.shape, strict=True)]

    @jax.jit
    def equations(data, core, factors):
        seen = observe(data)
        return [seen.row_equations(core, factors, mode) for mode in range(3)], seen.scale

    found, scale = equations(layout(DATA), core, factors)
    for mode, (grams, targets) in enumerate(found):
        rest = [np.eye(a.shape[1]) if n == mode else a for n, a in enumerate(factors)]
        design = np.einsum("abc,ia,jb,kc->ijk", core, *rest)
        design, mask, values = (
            np.moveaxis(x, mode, 0).reshape(x.shape[mode], -1)
            for x in (design, SEEN, np.nan_to_num(DATA))
        )
        assert error(grams, np.einsum("ij,rj,sj->irs", mask, design.conj(), design)) < 1e-5
        assert error(targets * scale, values @ design.conj().T) < 1e-5


@pytest.mark.parametrize(
    ("layout", "method"),
    [(np.asarray, METHOD), (as_listed, METHOD), (np.asarray, irtd.Paper(0.5))],
    ids=["dense", "listed", "paper"],
)
def test_the_rank_and_the_noise_are_found(layout, method):
    fit = irtd.decompose(layout(DATA), method=method)
    assert fit.rank == (2, 2, 2) and fit.core.dtype == np.complex64
    assert error(fit.reconstruct(), TRUTH) < 0.04
    assert fit.noise_std == pytest.approx(0.2 * np.sqrt(2), rel=0.1)


def test_the_fit_can_be_asked_what_a_real_one_can(tmp_path):
    irtd.save(tmp_path / "fit.npz", irtd.decompose(DATA, method=METHOD))
    fit, holes = irtd.load(tmp_path / "fit.npz"), np.argwhere(~SEEN)
    for factor in map(np.asarray, fit.factors):
        assert_allclose(factor.conj().T @ factor, np.eye(2), atol=1e-5)
    errors = np.abs(fit.predict(holes) - TRUTH[~SEEN]) / fit.std(holes)
    assert np.mean(errors**2) == pytest.approx(1, abs=0.3)
    assert error(fit.project(DATA[:3]).reconstruct(), TRUTH[:3]) < 0.04
    weights, factors = fit.components(2)
    assert error(np.einsum("r,ir,jr,kr->ijk", weights, *factors), TRUTH) < 0.04
    irtd.plot(fit, DATA).savefig(tmp_path / "fit.png")
    with pytest.raises(ValueError, match="no interval"):
        fit.interval(holes)


def test_complete_fills_by_the_validated_model_and_keeps_the_rest():
    filled = irtd.complete(DATA, method=irtd.Auto(validate=True, smooth=()))
    assert_array_equal(filled[SEEN], DATA[SEEN])
    assert error(filled[~SEEN], TRUTH[~SEEN]) < 0.04


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.OutlierWarning")
def test_wrong_values_and_mixed_units_are_found():
    units, wrong = np.geomspace(1, 1e4, SHAPE[2]), RANDOM.random(SHAPE) < 0.03
    fit = irtd.decompose((DATA + 30 * wrong * normal(*SHAPE)) * units, method=METHOD)
    assert fit.rank == (2, 2, 2) and error(fit.reconstruct() / units, TRUTH) < 0.04


def test_complex128_is_exact_far_beyond_complex64():
    with jax.enable_x64():
        fit = irtd.decompose(TRUTH, SEEN, irtd.Auto(smooth=(), scale=(), robust=False))
        assert fit.core.dtype == np.complex128 and error(fit.reconstruct(), TRUTH) < 1e-10

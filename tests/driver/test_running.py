import chex
import jax
import pytest

import irtd_jax as irtd
from experiments.problems.cases import relative_error, table1_problem
from irtd_jax import Status

TRUTH, DATA, MASK = table1_problem("tucker", 0.8)
VALIDATED = irtd.Auto(validate=True)


def error(fit):
    return relative_error(fit.reconstruct(), TRUTH)


@pytest.mark.parametrize("method", [irtd.Auto(), VALIDATED, irtd.Paper()])
def test_a_callback_sees_every_iteration_and_changes_no_bit(method):
    seen = []
    fit = irtd.decompose(DATA, method=method, callback=seen.append)
    assert [so_far.iterations for so_far in seen] == list(range(1, fit.iterations + 1))
    assert [so_far.core.shape for so_far in seen] == list(map(tuple, fit.history.rank))
    assert not any(so_far.converged for so_far in seen)
    chex.assert_trees_all_equal(fit, irtd.decompose(DATA, method=method))


@pytest.mark.parametrize("method", [irtd.Auto(), irtd.Paper()])
def test_a_warm_start_reaches_the_same_fit_sooner(method):
    cold = irtd.decompose(DATA, method=method)
    warm = irtd.decompose(DATA, method=method, init=cold)
    assert warm.rank == cold.rank and warm.iterations <= cold.iterations / 2
    assert error(warm) == pytest.approx(error(cold), rel=0.01)


@pytest.mark.parametrize(
    "other",
    [0 * DATA, 0 * DATA + 1, 1000 * DATA, DATA / 1000, table1_problem("cp", 0.5, 1).data],
    ids=["zero", "constant", "larger units", "smaller units", "unrelated"],
)
def test_a_poor_warm_start_is_outgrown(other):
    fit = irtd.decompose(DATA, init=irtd.decompose(other))
    assert fit.rank == (3, 4, 5) and error(fit) < 0.1


def test_a_warm_start_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"init is for shape \(32, 32, 32\)"):
        irtd.decompose(DATA[1:], init=irtd.decompose(DATA))


@pytest.mark.parametrize(
    ("method", "status"),
    [(irtd.Auto(), Status.RUNNING), (VALIDATED, Status.VALIDATING), (irtd.Paper(), Status.RUNNING)],
)
@pytest.mark.parametrize("stop", [1, 5])
def test_ctrl_c_propagates_and_the_saved_fit_resumes(method, status, stop, tmp_path):
    def interrupt(fit):
        if fit.iterations == stop:
            irtd.save(tmp_path / "fit.npz", fit)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        irtd.decompose(DATA, method=method, callback=interrupt)
    checkpoint = irtd.load(tmp_path / "fit.npz")
    assert checkpoint.status == status
    whole, resumed = (irtd.decompose(DATA, method=method, init=i) for i in (None, checkpoint))
    assert resumed.converged and resumed.rank == whole.rank
    assert error(resumed) == pytest.approx(error(whole), rel=0.03)


def test_the_key_decides_what_is_held_out():
    keys = (1, jax.random.key(1), jax.random.PRNGKey(1), 2)
    errors = [irtd.decompose(DATA, method=VALIDATED, key=key).validation_error for key in keys]
    assert errors[0] == errors[1] == errors[2] != errors[3]


def test_progress_goes_to_stderr_and_only_when_asked_or_on_a_terminal(capsys):
    irtd.decompose(DATA)
    assert capsys.readouterr() == ("", "")
    irtd.decompose(DATA, progress=True)
    out, err = capsys.readouterr()
    assert not out and "fitting" in err

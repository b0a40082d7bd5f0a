import math
import re

import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression, nnls

import irtd_jax as irtd
from irtd_jax.execution.program import Program
from irtd_jax.priors import Constraint, NonNegative, Sparse, Unimodal
from irtd_jax.priors.base import RowProblem

solved = Program(lambda prior, problem: prior.solve(problem).factor)
projected = Program(lambda prior, column: prior.project(column))


class Top(Constraint):
    def __init__(self, count):
        self.count = count

    def project(self, column):
        size = abs(column)
        return column * (size >= size.sort()[-self.count])


def regression(rng):
    """Each of 12 rows has its own correlated design; the ridge has a mean of zero."""
    designs, values = 0.5 + rng.normal(size=(12, 9, 3)), rng.normal(size=(12, 9))
    grams, targets = designs.mT @ designs, np.einsum("ijr,ij->ir", designs, values)
    parts = grams, targets, np.zeros(3), 0.1 * np.eye(3), np.zeros((12, 3)), np.ones(12), 1.0
    return designs, values, RowProblem(*parts)


def test_non_negative_rows_converge_to_non_negative_least_squares():
    designs, values, problem = regression(np.random.default_rng(0))
    for _ in range(10):
        problem = problem._replace(factor=solved(NonNegative(), problem))
    expected = [
        nnls(np.vstack([design, 0.1**0.5 * np.eye(3)]), np.pad(row, (0, 3)))[0]
        for design, row in zip(designs, values, strict=True)
    ]
    np.testing.assert_allclose(problem.factor, expected, atol=1e-5)


@pytest.mark.parametrize("prior", [NonNegative(), Sparse(4), Unimodal(), Top(4)], ids=repr)
def test_an_update_stays_in_the_set_and_never_raises_the_objective(prior, compiles):
    designs, values, problem = regression(np.random.default_rng(1))
    objectives = []
    for _ in range(5):
        rows = np.asarray(problem.factor)
        errors = np.einsum("ijr,ir->ij", designs, rows) - values
        objectives.append(np.sum(errors**2) + 0.1 * np.sum(rows**2))
        problem = problem._replace(factor=solved(prior, problem))
    assert np.diff(objectives).max() < 1e-5 and objectives[-1] < objectives[0] - 1
    for column in rows.T:
        np.testing.assert_allclose(projected(prior, column), column, atol=1e-5)
    assert not compiles


@pytest.mark.parametrize("length", [1, 2, 9, 300])
def test_the_unimodal_projection_is_the_best_pair_of_isotonic_regressions(length):
    for column in np.random.default_rng(length).normal(0.3, size=(4, length)):
        fits = [
            np.concatenate(
                [isotonic_regression(column[:k]).x, isotonic_regression(column[k:][::-1]).x[::-1]]
            ).clip(0)
            for k in range(length + 1)
        ]
        best = min(fits, key=lambda fit: np.sum((fit - column) ** 2))
        np.testing.assert_allclose(projected(Unimodal(), column), best, atol=1e-4)


def test_the_unimodal_projection_of_a_long_column_holds_nothing_square():
    length = 5000
    places = np.linspace(0, 1, length)
    column = np.exp(-(((places - 0.4) / 0.1) ** 2)) + 0.05 * np.random.default_rng(0).normal(
        size=length
    )
    found = np.asarray(projected(Unimodal(), column))
    k = found.argmax()
    best = np.r_[isotonic_regression(column[:k]).x, isotonic_regression(column[k:][::-1]).x[::-1]]
    np.testing.assert_allclose(found, best.clip(0), atol=1e-3)
    shapes = re.findall(r"\[([\d,]+)\]", str(jax.make_jaxpr(Unimodal().project)(column)))
    assert max(math.prod(map(int, shape.split(","))) for shape in shapes) < 3 * length


@pytest.mark.parametrize(
    ("project", "kind", "cause"),
    [
        (lambda column: np.maximum(column, 0), TypeError, "jax.numpy and not NumPy"),
        (lambda column: column if column.sum() > 0 else -column, TypeError, "in place of an if"),
        (lambda column: (column**0.5) ** 2, ValueError, "NaN or infinity for a column of both"),
        (lambda column: column / abs(column).max(), ValueError, "for a column of zeros"),
    ],
)
def test_a_constraint_that_cannot_work_is_named(project, kind, cause):
    own = type("Own", (Constraint,), {"project": staticmethod(project)})()
    with pytest.raises(kind, match=f"Own.project .*{cause}"):
        irtd.decompose(np.ones((6, 5, 4)), method=irtd.CP(priors={0: own}))

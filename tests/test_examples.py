import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"


def test_the_gain_is_learned_through_solve():
    results = runpy.run_path(str(EXAMPLES / "learn_through_solve.py"))
    assert results["gain"] == pytest.approx(results["TRUE_GAIN"], rel=0.01)


def test_the_blur_is_learned_through_the_operator():
    results = runpy.run_path(str(EXAMPLES / "learn_an_operator.py"))
    assert results["width"] == pytest.approx(results["TRUE_WIDTH"], rel=0.02)


def test_the_bootstrap_s_error_bars_cover_the_truth():
    assert 0.88 < runpy.run_path(str(EXAMPLES / "bootstrap.py"))["coverage"] < 0.99

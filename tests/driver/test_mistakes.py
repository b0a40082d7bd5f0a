from pathlib import Path

import jax
import numpy as np
import pytest

import irtd_jax as irtd

# No test fits this shape, so work on it would show as a compile.
DATA = np.random.default_rng(0).normal(size=(7, 3, 5))
FLAGS = np.ones(DATA.shape)
LISTED = irtd.Entries([[0, 0, 0], [6, 2, 4]], [1.0, 2.0], DATA.shape)


def spoilt(array, value):
    array = array.copy()
    array[1, 1, 1] = value
    return array


MISTAKES = {
    "mask of another shape": ({"mask": FLAGS[0]}, ValueError, r"\(3, 5\).*\(7, 3, 5\)"),
    "mask with a 2": ({"mask": spoilt(FLAGS, 2)}, ValueError, "other than 0 and 1"),
    "mask with a fraction": ({"mask": spoilt(FLAGS, 0.5)}, ValueError, "other than 0 and 1"),
    "mask with a NaN": ({"mask": spoilt(FLAGS, np.nan)}, ValueError, "other than 0 and 1"),
    "listed mask": ({"mask": LISTED}, TypeError, "dense array"),
    "method in the mask's place": ({"mask": irtd.Auto()}, TypeError, "mask"),
    "all masked": ({"mask": 0 * FLAGS}, ValueError, "nothing is observed"),
    "all NaN": ({"data": np.nan * DATA}, ValueError, "nothing is observed"),
    "empty list": (
        {"data": irtd.Entries([], [], (7, 3))},
        ValueError,
        "empty.*nothing is observed",
    ),
    "weights of another shape beside a fill value": (
        {"data": irtd.Entries([[0, 0, 0]], [1.0], DATA.shape, 0), "weights": FLAGS},
        ValueError,
        r"weights has shape \(7, 3, 5\).*one weight for each value",
    ),
    "inf": ({"data": spoilt(DATA, np.inf)}, ValueError, "infinite.*NaN"),
    "minus inf": ({"data": spoilt(DATA, -np.inf), "mask": FLAGS}, ValueError, "infinite.*NaN"),
    "too large for float32": ({"data": 1e60 * DATA}, ValueError, "float64"),
    "too small for float32": ({"data": 1e-60 * DATA}, ValueError, "float64"),
    "complex mask": ({"mask": 1j * DATA}, TypeError, "complex.*real part"),
    "text": ({"data": DATA.astype(str)}, TypeError, "text.*real numbers"),
    "masked text": ({"data": np.ma.array(DATA.astype(str))}, TypeError, "text.*real numbers"),
    "one word": ({"data": spoilt(DATA.astype(object), "n/a")}, TypeError, "real numbers"),
    "dates": ({"data": FLAGS.astype("datetime64[D]")}, TypeError, "real numbers"),
    "None": ({"data": None}, TypeError, "real numbers"),
    "file name": ({"data": "data.npy"}, TypeError, "irtd.read"),
    "path": ({"data": Path("data.npy")}, TypeError, "irtd.read"),
    "ragged": ({"data": [[1, 2], [3]]}, ValueError, "same length"),
    "number": ({"data": 3.0}, ValueError, "two modes"),
    "vector": ({"data": DATA.ravel(), "method": irtd.Auto()}, ValueError, "two modes"),
    "empty mode": ({"data": DATA[:, :0]}, ValueError, "empty mode"),
    "17 modes": ({"data": np.ones([1] * 17)}, ValueError, "limit of 16"),
    "method by name": ({"method": "auto"}, TypeError, r"irtd.Auto\("),
    "method not called": ({"method": irtd.Paper}, TypeError, r"irtd.Paper\("),
    "several strengths": ({"method": irtd.Auto(np.ones(2))}, ValueError, "vmap"),
    "smoothing no mode": ({"method": irtd.Auto(smooth=(3,))}, ValueError, "0 to 2"),
    "Paper on a list": ({"data": LISTED, "method": irtd.Paper()}, ValueError, "Auto"),
    "too large a closed form": (
        {"data": np.ones((17,) * 3), "method": irtd.Paper(core_update="closed_form")},
        ValueError,
        "4,913.*mfista",
    ),
    "max_rank 0": ({"max_rank": 0}, ValueError, "max_rank must be at least 1"),
    "max_rank too short": ({"max_rank": (2, 2)}, ValueError, "each of the 3"),
    "max_rank a fraction": ({"max_rank": 2.5}, TypeError, "max_rank must be an integer"),
    "max_iter 0": ({"max_iter": 0}, ValueError, "max_iter"),
    "max_iter a float": ({"max_iter": 1e3}, TypeError, "max_iter"),
    "tol negative": ({"tol": -1}, ValueError, "tol"),
    "tol NaN": ({"tol": np.nan}, ValueError, "tol"),
    "key a word": ({"key": "seed"}, TypeError, "key"),
}


@pytest.mark.parametrize("function", [irtd.decompose, irtd.complete, irtd.solve])
@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_refused_before_any_compile(name, function, compiles):
    arguments, error, message = MISTAKES[name]
    with pytest.raises(error, match=message):
        function(**{"data": DATA, "max_rank": 20} | arguments)
    assert compiles == []


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"init": (DATA, [])}, TypeError, "init must be a Fit or a pair"),
        ({"callback": "print"}, TypeError, "callback must be a function"),
        (
            {"data": irtd.Entries([[0] * 3], [1.0], [2 * 10**9] * 3), "max_rank": 8},
            ValueError,
            r"needs about [\d,.]+ GB",
        ),
    ],
)
@pytest.mark.parametrize("function", [irtd.decompose, irtd.complete])
def test_the_driver_refuses_before_any_compile(function, arguments, error, message, compiles):
    with pytest.raises(error, match=message):
        function(**{"data": DATA} | arguments)
    assert compiles == []


def test_filling_a_shape_too_large_to_hold_points_to_predict(compiles):
    with pytest.raises(ValueError, match=r"GB.*fit\.predict"):
        irtd.complete(irtd.Entries([[0] * 3], [1.0], [10**5] * 3))
    assert compiles == []


@pytest.mark.parametrize("function", [irtd.decompose, irtd.complete])
def test_tracing_the_driver_points_to_solve(function):
    with pytest.raises(TypeError, match=r"irtd\.solve"):
        jax.jit(function)(DATA)
    with pytest.raises(TypeError, match=r"irtd\.solve"):
        jax.jit(lambda strength: function(DATA, method=irtd.Auto(strength)))(2.0)


@pytest.mark.parametrize(
    ("method", "name", "value", "error"),
    [
        (irtd.Auto, "strength", 0, ValueError),
        (irtd.Auto, "strength", np.inf, ValueError),
        (irtd.Auto, "strength", np.nan, ValueError),
        (irtd.Auto, "strength", "high", TypeError),
        (irtd.Auto, "validate", "no", TypeError),
        (irtd.Auto, "smooth", "all", ValueError),
        (irtd.Auto, "smooth", True, TypeError),
        (irtd.Auto, "smooth", (0.5,), TypeError),
        (irtd.Auto, "smooth", (False, False, True), TypeError),
        (irtd.Paper, "lambda1", -1, ValueError),
        (irtd.Paper, "lambda2", None, TypeError),
        (irtd.Paper, "delta", 2, ValueError),
        (irtd.Paper, "t_max", 0, ValueError),
        (irtd.Paper, "t_max", 2.0, TypeError),
        (irtd.Paper, "prune_ratio", 0.01, ValueError),
        (irtd.Paper, "prune_below", -1, ValueError),
        (irtd.Paper, "core_update", "exact", ValueError),
        (irtd.Paper, "unit_columns", "no", TypeError),
    ],
)
def test_a_bad_setting_is_named(method, name, value, error):
    with pytest.raises(error, match=f"{name} must be"):
        method(**{name: value})


@pytest.mark.parametrize(
    ("indices", "values", "shape", "error", "message"),
    [
        ([[0, 3]], [1], (4, 3), ValueError, "index 3 is out of range for mode 1"),
        ([[-1, 0]], [1], (4, 3), ValueError, "index -1 is out of range for mode 0"),
        ([[2**32, 0]], [1], (4, 3), ValueError, "out of range"),
        ([[0.0, 1.0]], [1], (4, 3), TypeError, "integers"),
        ([[0, 1, 2], [0, 1, 2]], [1, 2, 3], (4, 3), ValueError, r"must be \(m, 2\)"),
        ([[0, 1]], [1, 2], (4, 3), ValueError, "one value for each row"),
        ([[0, 1]], [1], (4.0, 3), TypeError, "shape must be"),
        ([[0, 1]], [1], (2**31, 3), ValueError, "above the limit"),
    ],
)
def test_bad_entries_are_refused(indices, values, shape, error, message):
    with pytest.raises(error, match=message):
        irtd.Entries(indices, values, shape)

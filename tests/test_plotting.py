import dataclasses
import io

import numpy as np
import pytest

import irtd_jax as irtd
from irtd_jax.fit import History


def made_fit(shape):
    random = np.random.default_rng(0)
    rank = tuple(min(2, length) for length in shape)
    factors = tuple(random.random(size, np.float32) for size in zip(shape, rank, strict=True))
    history = History(np.ones(3), np.array([3.0, 2, 1]), np.tile(rank, (3, 1)))
    core, ordered = random.random(rank, np.float32), (False,) * len(shape)
    return irtd.Fit(core, factors, rank, irtd.Status.CONVERGED, 3, 0.1, history, ordered)


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title().startswith(title))


@pytest.mark.parametrize("form", ["nan", "mask", "masked array", "entries"])
def test_the_slice_with_gaps_is_shown_as_observed_and_as_filled(form):
    fit = made_fit((6, 3, 5))
    truth = np.asarray(fit.reconstruct())
    seen = np.ones(truth.shape, bool)
    seen[2:4, 1, 3] = False
    arguments = {
        "nan": (np.where(seen, truth, np.nan),),
        "mask": (np.where(seen, truth, 99), seen),
        "masked array": (np.ma.array(truth, mask=~seen),),
        "entries": (irtd.Entries(np.argwhere(seen), truth[seen], truth.shape),),
    }
    figure = irtd.plot(fit, *arguments[form])
    observed = panel(figure, "Observed, mode 1 at 1").images[0].get_array()
    np.testing.assert_array_equal(observed.mask, ~seen[:, 1])
    np.testing.assert_allclose(
        panel(figure, "Filled").images[0].get_array(), truth[:, 1], rtol=1e-5
    )


def test_names_stay_text():
    names = [r"$\unknown{$", "_site"]
    figure = irtd.plot(made_fit((4, 1)), names=names)
    figure.savefig(io.BytesIO())  # would fail on the first name, were it typeset
    assert panel(figure, "Rank").get_legend().get_texts()[1].get_text() == "_site"


def test_a_huge_listed_tensor_is_drawn_without_a_dense_copy():
    shape = (10**5, 10**5, 10**4, 7)
    entries = irtd.Entries([[5, 6, 7, 1], [90_000, 3, 7, 1]], [1.0, 2.0], shape)
    image = panel(irtd.plot(made_fit(shape), entries), "Filled").images[0].get_array()
    assert max(image.shape) <= 512


def test_a_picture_is_drawn_in_colour():
    figure = irtd.plot(made_fit((32, 40, 3)), np.ones((32, 40, 3)), filled=np.ones((32, 40, 3)))
    assert panel(figure, "Filled").images[0].get_array().shape == (32, 40, 3)


def test_data_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="pass what was fitted"):
        irtd.plot(made_fit((4, 3)), np.ones((3, 4)))


def test_factors_point_up_and_slices_go_by_their_labels():
    fit = made_fit((6, 3, 5))
    fit = dataclasses.replace(fit, factors=(-fit.factors[0], *fit.factors[1:]))
    data = np.ones(fit.shape)
    data[0, 2, 0] = np.nan
    figure = irtd.plot(fit, data, labels=[None, ["Ulm", "Bonn", "Kiel"], None])
    assert all(line.get_ydata().min() > 0 for line in panel(figure, "Factor of mode 0").lines)
    assert panel(figure, "Observed").get_title() == "Observed, Kiel"
    with pytest.raises(ValueError, match="has 1 labels: give 3"):
        irtd.plot(fit, labels=[None, ["Ulm"], None])

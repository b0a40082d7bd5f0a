import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from irtd_jax.filling.candidates.line import straight_line
from irtd_jax.filling.candidates.mean import Mean
from irtd_jax.filling.candidates.process import Standardised
from irtd_jax.filling.gp.grid import even_grid
from irtd_jax.filling.stacking import KINDS_OF_HOLE, Residuals, Stacker, best_mixture
from irtd_jax.filling.structure import gaps, scaling, variables
from irtd_jax.filling.structure.bounds import Bounds, bounds_shown_by, mean_within
from irtd_jax.filling.structure.encoding import Encoding
from irtd_jax.filling.structure.layout import Coordinate, Kind, Layout, layout_of
from irtd_jax.filling.structure.screening import outliers, without_codes
from irtd_jax.selection.splitting import FOLDS, like_the_holes
from tests.filling.samples import drifting, line, related, with_holes

quick = settings(max_examples=25, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32)


def layout(data, smooth="auto", first=None):
    return layout_of(data, smooth, [first] + [None] * (data.ndim - 1))


def kinds(*arguments, **named):
    return "".join(kind.name[0] for kind in layout(*arguments, **named).kinds)


@pytest.mark.parametrize("seed", range(5))
def test_kinds_are_found_from_the_data(seed):
    rng = np.random.default_rng(seed)
    units = np.geomspace(1e-3, 1e4, 30)
    assert kinds(with_holes((related(rng, 100, 30) + 5) * units, rng)) == "SV"
    assert kinds(with_holes(drifting(rng), rng, 0.8)) == "OV"
    assert kinds(with_holes(drifting(rng), rng).T) == "VO"
    assert kinds(rng.permutation(drifting(rng))) == "SV"
    assert kinds(drifting(rng, (300, 1)) + rng.normal(size=(300, 8))) == "OV"
    assert kinds(with_holes(drifting(rng, (60, 50, 3)).cumsum(axis=1), rng)) == "OOV"


def test_rows_sorted_by_class_are_not_a_series():
    rng = np.random.default_rng(0)
    assert kinds(related(rng) + np.repeat(rng.normal(size=(3, 6)), 100, axis=0)) == "SV"


def test_smooth_and_dates_override_what_the_values_show():
    rng = np.random.default_rng(0)
    assert kinds(drifting(rng), ()) == "SV"
    assert kinds(related(rng), (0,)) == "OV"
    assert kinds(related(rng), first=Coordinate(np.arange(300.0), dated=True)) == "OV"
    assert kinds(related(rng), first=Coordinate(np.arange(300.0), dated=False)) == "SV"


def test_the_mode_with_units_is_found_whatever_its_place_and_length():
    rng = np.random.default_rng(0)
    weather = drifting(rng, (200, 8, 3)) * [8, 0.1, 2e-5] + [1010, 0.6, 4e-4]
    assert layout(weather).variable_mode == 2
    assert layout(weather.transpose(2, 0, 1)).variable_mode == 0
    assert layout(related(rng, 20, 200) * 10 ** rng.uniform(-3, 3, 200)).variable_mode == 1


def wrong_cells(data):
    return np.argwhere(outliers(data, layout(data))).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_sentinels_slips_and_spikes_are_found(seed):
    rng = np.random.default_rng(seed)
    table, walks = related(rng) + 20, rng.normal(size=(2000, 3)).cumsum(axis=0)
    table[3, 1], table[200, 4] = -9999, 10 * table[200, 4]
    walks[[50, 900], [0, 2]] += [15, -15]
    assert wrong_cells(table) == [[3, 1], [200, 4]]
    assert wrong_cells(walks) == [[50, 0], [900, 2]]


@pytest.mark.parametrize("seed", range(3))
def test_long_tails_steps_and_narrow_lines_are_no_outliers(seed):
    rng = np.random.default_rng(seed)
    steps, spectra = drifting(rng, (2000, 3)), drifting(rng, (500, 20))
    steps[700:] += 30
    spectra[250] += 5
    assert not wrong_cells(np.exp(rng.normal(size=(1000, 5))))
    assert not wrong_cells(np.maximum(drifting(rng, (2000, 4), 0.7) - 1, 0) ** 2)
    assert not wrong_cells(steps) and not wrong_cells(spectra)


def test_each_variable_keeps_to_the_limits_that_it_shows():
    rng, count = np.random.default_rng(0), 200
    columns = {
        (-np.inf, np.inf): rng.normal(size=count),
        (0, np.inf): rng.gamma(2, size=count),
        (0, 1): rng.uniform(0.1, 0.9, count),
        (1, 5): rng.choice([1, 2, 3, 4, 5], count, p=[0.01, 0.1, 0.4, 0.4, 0.09]),
        (0, 40): np.minimum(rng.uniform(10, 50, count), 40),
    }
    low, high = bounds_shown_by(np.column_stack(list(columns.values())), 1)
    assert list(zip(low.ravel(), high.ravel(), strict=True)) == list(columns)
    assert np.isinf(bounds_shown_by(np.array([0.5, 0.2, 0.7]), None)).all()


@pytest.mark.parametrize(
    "ends", [(-np.inf, 1), (0, 0.5), (30, np.inf), (-40, -39), (-np.inf, np.inf)]
)
def test_the_mean_within_bounds_is_the_truncated_normal_s(ends):
    wanted = scipy.stats.truncnorm.mean(*(np.array(ends) - 0.3) / 2, 0.3, 2)
    found = mean_within(Bounds(*map(np.array, ends)), np.array(0.3), np.array(2.0))
    assert found == pytest.approx(wanted)


@quick
@given(seeds)
def test_scaling_and_its_warp_are_undone_exactly(seed):
    rng = np.random.default_rng(seed)
    data = with_holes(np.exp(related(rng) * rng.uniform(0, 1, 6)) - rng.uniform(0, 2), rng)
    scales = scaling.by_series(data, layout(data), scaling.warp_for(data, 1))
    assert_allclose(scales.backward(scales.forward(data)), data, atol=1e-9)


@quick
@given(seeds)
def test_the_straight_line_is_numpy_s_in_any_order_of_times(seed):
    rng = np.random.default_rng(seed)
    data, times = with_holes(rng.normal(size=(30, 2)), rng, 0.5), rng.uniform(0.1, 3, 30).cumsum()
    order = rng.permutation(30)
    assert_allclose(straight_line(data[order], 0, times[order]), line(data, times)[order])


@quick
@given(seeds)
def test_a_grid_keeps_the_order_of_any_times_within_its_cap(seed):
    times = np.random.default_rng(seed).lognormal(0, 4, 50).cumsum()
    points = even_grid(times, 5)
    assert np.all(np.diff(points) >= 1) and points[-1] <= 5 * 50


@quick
@given(seeds)
def test_the_best_mixture_is_what_a_general_optimiser_finds(seed):
    rng = np.random.default_rng(seed)
    gram = np.cov(rng.normal(size=(4, 12)) * rng.uniform(0.2, 2, (4, 1)) + rng.normal(size=12))
    whole = {"type": "eq", "fun": lambda w: w.sum() - 1}
    wanted = scipy.optimize.minimize(
        lambda w: w @ gram @ w, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=whole, tol=1e-12
    )
    assert_allclose(best_mixture(gram), wanted.x, atol=1e-4)


def test_the_folds_hold_out_each_scattered_value_once():
    seen = np.random.default_rng(0).random((50, 8)) < 0.7
    held = [like_the_holes(seen, 1.0 * seen, (0, 0), fold) for fold in range(FOLDS)]
    assert np.array_equal(np.sum(held, axis=0), seen)


def test_where_the_observations_lie_in_tracks_whole_tracks_are_held_out():
    rows, columns = np.indices((600, 40))
    track = rows - columns // 4
    seen = track % 6 < 2
    held = like_the_holes(seen, 1.0 * seen, (0, 0), 0, (True, True))
    assert held.any() and np.array_equal(held, np.isin(track // 6, track[held] // 6) & seen)


def test_land_does_not_set_the_pattern_for_the_clouds():
    rng = np.random.default_rng(0)
    seen = np.kron(rng.random((8, 6, 10)) < 0.7, np.ones((1, 8, 8), bool))
    seen[:, :, 30:] = False
    held = like_the_holes(seen, 1.0 * seen, (0, 0), 0, (False, True, True))
    assert held.any() and (seen & ~held).any(axis=0)[held.any(axis=0)].mean() > 0.9


def weights_for(residuals, kinds, holes):
    """The weights (2, kinds of hole) of the mean and of a learned candidate."""
    count = len(kinds)
    held = Residuals(residuals, kinds, np.zeros(count, int), np.ones(count))
    counts = np.bincount(holes, minlength=KINDS_OF_HOLE)[:, None]
    found = Stacker().weigh([Mean(), Standardised()], held, counts, np.ones(2, bool))
    return np.array([*found.of.values()])[..., 0]


def test_shallow_and_deep_holes_each_get_the_way_that_suits_them():
    rng, kinds = np.random.default_rng(0), np.arange(6000) % 2 * gaps.DEEP
    residuals = rng.normal(size=(2, 6000)) * np.where(kinds == [[0], [gaps.DEEP]], 0.2, 1)
    found = weights_for(residuals, kinds, kinds)
    assert found[0, 0] > 0.85 and found[1, gaps.DEEP] > 0.85
    assert_allclose(found.sum(axis=0), 1)


def test_in_sparse_slices_a_weight_must_be_earned_there():
    rng, sparse = np.random.default_rng(0), len(gaps.DEPTHS)
    residuals = rng.normal(size=(2, 3000)) * [[1], [0.1]]
    untested = weights_for(residuals, np.zeros(3000, int), [0] * 99 + [sparse])
    assert untested[1, 0] > 0.95 and untested[1, sparse] == 0
    tested = weights_for(residuals, sparse * (np.arange(3000) < 30), [0] * 99 + [sparse])
    assert tested[1, sparse] > 0.9


def test_only_deep_holes_past_the_last_observation_are_beyond_it():
    data = np.array([[np.nan] * 3 + [1] + [np.nan] * 9 + [2], [np.nan] * 14]).T
    layout = Layout((Kind.ORDERED, Kind.VARIABLES), 1, (0,), (None, None))
    assert np.argwhere(gaps.depths(data, layout) == gaps.BEYOND).tolist() == [[0, 0]]


def test_columns_in_units_of_their_own_are_variables_however_alike_they_move():
    rng = np.random.default_rng(0)
    table = (drifting(rng, (30, 100)).T + 5) * 10 ** rng.uniform(-3, 3, 30)
    assert layout_of(table, "auto", [None, None], samples=True)[:2] == (
        (Kind.SAMPLES, Kind.VARIABLES),
        1,
    )


@quick
@given(seeds, st.sampled_from([(-9999,), (999.9,), (997, 998, 999), (-200,)]), st.floats(0.03, 0.6))
def test_codes_for_missing_are_found_whatever_their_share(seed, codes, share):
    rng = np.random.default_rng(seed)
    coded = rng.random(400) < share
    values = np.where(coded, rng.choice(codes, 400), rng.gamma(2, 3, 400).round(1))
    assert np.array_equal(without_codes(values, None).clip(values) != values, coded)


@quick
@given(seeds)
def test_dry_spells_ceilings_ratings_and_long_tails_are_no_codes(seed):
    rng = np.random.default_rng(seed)
    on = rng.random(300) < 0.5
    columns = [
        on * rng.uniform(1000, 1100, 300),
        np.minimum(rng.uniform(0, 150, 300), 99),
        rng.choice([10, 20, 400], 300),
        rng.lognormal(0, 1.5, 300).round(),
    ]
    assert np.isinf(without_codes(np.column_stack(columns), 1)).all()


@quick
@given(seeds)
def test_encoding_is_undone_exactly(seed):
    rng = np.random.default_rng(seed)
    values = np.column_stack(
        [rng.normal(size=40), rng.uniform(-180, 180, 40), rng.choice([3, 8, 9], 40)]
    )
    special = {
        n: variables.KINDS[kind](values[:, n]) for n, kind in [(1, "angle"), (2, "category")]
    }
    encoding = Encoding(3, special)
    assert_allclose(encoding.decode(encoding.encode(values)), values)
    holey = with_holes(values, rng)
    assert np.array_equal(np.isnan(encoding.encode(holey)), encoding.widen(np.isnan(holey)))


@quick
@given(seeds)
def test_an_angle_is_told_from_a_number_of_the_same_range(seed):
    rng = np.random.default_rng(seed)
    wind = 20 * rng.normal(size=2000).cumsum() % 360
    others = [rng.uniform(0, 360, 2000), 2 * np.abs(wind - 180), 355.0 * (wind > 180)]
    assert variables.angle_shown_by(wind, 0, "x") and variables.angle_shown_by(
        others[0], None, "wind_dir"
    )
    assert not any(variables.angle_shown_by(values, 0, "x") for values in others)

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

import irtd_jax as irtd
from irtd_jax import filling
from irtd_jax.cli import checkpoint, demo

# One shape serves every test, since each new one costs a compile.
RANDOM = np.random.default_rng(0)
TRUTH = np.einsum("i,j,k->ijk", *(RANDOM.uniform(3, 6, length) for length in (7, 6, 3)))
SEEN = np.broadcast_to(RANDOM.random((7, 6, 1)) < 0.8, TRUTH.shape)
DATA = np.where(SEEN, TRUTH + 0.1 * RANDOM.normal(size=TRUTH.shape), np.nan)


@pytest.fixture(autouse=True)
def inputs(irtd_command):
    np.save("in.npy", DATA)


@pytest.fixture
def settings_of(irtd_command, monkeypatch):
    """What a command line asks of the solver, which is not run."""

    def run(line):
        seen = {}

        def record(data, mask, **settings):
            seen.update(settings, data=data, mask=mask)
            raise ValueError("recorded")

        monkeypatch.setattr(filling, "impute", record)
        monkeypatch.setattr(irtd, "decompose", record)
        assert "recorded" in irtd_command(line)[2]
        return seen

    return run


def test_complete_fills_the_gaps_and_summarises(irtd_command):
    status, out, _ = irtd_command("complete in.npy -o out.npy --report report.png --flag-filled")
    filled = np.load("out.npy")
    np.testing.assert_array_equal(filled[SEEN], DATA[SEEN])
    np.testing.assert_allclose(filled, TRUTH, atol=1)
    summary = {line[:16].strip(): line[16:] for line in out.splitlines()}
    assert (status, summary["shape"], summary["rank"]) == (0, "7 x 6 x 3", "(1, 1, 1)")
    assert f"({(~SEEN).sum()} missing)" in summary["observed"]
    assert {"noise", "expected error", "ordered modes", "time"} <= set(summary)
    assert sorted(os.listdir()) == ["in.npy", "out.npy", "out_filled.npy", "report.png"]
    np.testing.assert_array_equal(np.load("out_filled.npy"), ~SEEN)


def test_decompose_saves_the_fit_that_its_json_describes(irtd_command):
    facts = json.loads(irtd_command("decompose in.npy -o fit.npz --json")[1])
    fit = irtd.load("fit.npz")
    assert (facts["rank"], facts["noise_std"]) == (list(fit.rank), fit.noise_std)
    assert (facts["observed"], facts["validation_error"]) == (SEEN.sum(), None)


def test_components_are_saved_and_drawn_and_predictions_get_an_interval(irtd_command):
    line = "decompose in.npy -o fit.npz --components auto --nonnegative --report a.svg"
    assert "components      1, of sizes" in irtd_command(line)[1]
    saved = np.load("fit.npz")
    parts = [saved[f"component_{part}"] for part in ("weights", 0, 1, 2)]
    np.testing.assert_allclose(np.einsum("r,ir,jr,kr->ijk", *parts), TRUTH, atol=1)
    assert "Components along mode_1" in Path("a.svg").read_text(encoding="utf-8")
    header, row = irtd_command("predict fit.npz --at 1,2,0 --interval 0.9")[1].split()
    assert header.endswith("value,low,high")
    expected = np.ravel(irtd.load("fit.npz").interval([[1, 2, 0]], 0.9))
    np.testing.assert_allclose([float(end) for end in row.split(",")[-2:]], expected, rtol=1e-6)


def test_a_picture_is_inpainted_under_a_mask_and_may_replace_its_input(irtd_command):
    Image.fromarray(np.where(SEEN, TRUTH.round(), 255).astype(np.uint8)).save("in.png")
    Image.fromarray(SEEN[..., 0]).convert("RGB").save("mask.png")
    assert irtd_command("complete in.png --mask mask.png -o in.png --overwrite")[0] == 0
    np.testing.assert_allclose(irtd.read("in.png"), TRUTH, atol=3)


@pytest.mark.parametrize(
    ("line", "method"),
    [
        ("complete", irtd.Auto(validate=True)),
        ("decompose", irtd.Auto()),
        ("complete --strength 3 --smooth none", irtd.Auto(3, smooth=())),
        ("decompose --validate --smooth 0,mode_2", irtd.Auto(validate=True, smooth=(0, 2))),
        ("decompose --scale 1 --no-robust", irtd.Auto(scale=(1,), robust=False)),
        ("decompose --scale none --robust", irtd.Auto(scale=(), robust=True)),
        ("complete --method paper --lambda1 2 --t-max 5", irtd.Paper(2, t_max=5)),
        ("complete --method paper-pictures --lambda1 3", irtd.Paper.for_pictures(3)),
    ],
)
def test_flags_choose_the_method(settings_of, line, method):
    assert settings_of(f"{line} in.npy -o out.npz")["method"] == method


def test_the_paper_s_method_gets_a_list_as_an_array(irtd_command, settings_of):
    line = "decompose in.tns -o fit.npz --method paper"
    Path("in.tns").write_text("1 1 0\n2 2 5\n")
    np.testing.assert_array_equal(settings_of(line)["data"], [[0, np.nan], [np.nan, 5]])
    Path("in.tns").write_text("1 1 0\n1 1 5\n")
    assert "repeated observations: use --method auto" in irtd_command(line)[2]


@pytest.mark.parametrize(
    ("flag", "bounds"),
    [("", "auto"), ("--bounds -5,5", (-5, 5)), ("--bounds 0,", (0, None)), ("--bounds none", None)],
)
def test_bounds_reach_the_filling(settings_of, flag, bounds):
    assert settings_of(f"complete in.npy -o out.npy {flag}")["bounds"] == bounds


LONG = "site,day,y\na,x,1.5\nb,x,\na,y,2.5\nb,y,3.5\n"
MATRIX = "year,a,b\n2001,1.5,2.5\n2002,,0.5\n2004,3.5,1.5\n"


@pytest.mark.parametrize(
    ("data", "weights", "expected"),
    [
        (LONG, "site,day,w\na,x,1\nb,x,\na,y,2\nb,y,3\n", [1, 2, 3]),
        (LONG, "site,day,w\nb,y,3\na,x,1\nb,x,9\na,y,2\n", [1, 2, 3]),
        (LONG, "weight\n1\n9\n2\n3\n", [1, 2, 3]),
        (LONG, np.array([1, 2, 3]), [1, 2, 3]),
        (LONG, np.array([[1], [5]]), [1, 1, 5]),
        (MATRIX, "year,a,b\n2001,1,1\n2002,1,2\n2004,1,1\n", [[1, 1], [1, 2], [1, 1]]),
        (MATRIX, "1,4\n1,2\n3,1\n", [[1, 4], [1, 2], [3, 1]]),
        (MATRIX, np.array([1, 4]), [1, 4]),
    ],
)
@pytest.mark.parametrize("command", ["complete", "decompose"])
def test_weights_come_in_the_data_s_layout_or_broadcast(
    settings_of, command, data, weights, expected
):
    Path("in.csv").write_text(data)
    name = "w.csv" if isinstance(weights, str) else "w.npy"
    Path(name).write_text(weights) if name == "w.csv" else np.save(name, weights)
    found = settings_of(f"{command} in.csv -o out.npz --weights {name}")["weights"]
    np.testing.assert_array_equal(found, expected)


def test_weights_with_other_labels_are_refused(irtd_command):
    Path("in.csv").write_text(MATRIX)
    Path("w.csv").write_text(MATRIX.replace("a,b", "b,a"))
    assert "not the data's" in irtd_command("complete in.csv -o out.csv --weights w.csv")[2]


def test_a_value_of_no_weight_is_replaced_and_an_outlier_is_named(irtd_command):
    spoiled, weights = DATA.copy(), np.ones(DATA.shape)
    first, second = map(tuple, np.argwhere(SEEN)[[0, 40]])
    spoiled[first], spoiled[second], weights[first] = -5000, 5000, 0
    np.save("in.npy", spoiled)
    np.save("w.npy", weights)
    facts = json.loads(irtd_command("complete in.npy -o out.npy --weights w.npy --json")[1])
    assert np.load("out.npy")[first] == pytest.approx(TRUTH[first], abs=2)
    assert (facts["observed"], facts["worst_outliers"][0]["index"]) == (SEEN.sum() - 1, [*second])
    out = irtd_command("decompose in.npy -o fit.npz --weights w.npy")[1]
    assert "the worst: 5000 at mode_0 {}, mode_1 {}, mode_2 {}".format(*second) in out


def test_flags_reach_the_solver(settings_of):
    np.savez("both.npz", values=TRUTH, seen=SEEN)
    seen = settings_of(
        "complete both.npz -o out.npz --variable values --mask-variable seen "
        "--max-rank 2 --max-iter 9 --tol 0.5 --seed 4"
    )
    assert [seen[name] for name in ("max_rank", "max_iter", "tol", "key")] == [2, 9, 0.5, 4]
    np.testing.assert_array_equal(seen["mask"], SEEN)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("complete absent.npy -o out.npy", "absent.npy: No such file"),
        ("complete in.npy -o in.npy", "--overwrite"),
        ("complete in.npy -o link.npy", "--overwrite"),
        ("complete in.npy -o twos.npy --mask twos.npy", "also an input"),
        ("complete in.npy -o absent/out.npy", "create the folder"),
        ("complete in.npy -o .", "it is a folder"),
        ("complete in.npy -o out.doc", "names no format"),
        ("complete in.npy -o out.npy --rows all", "only to tables"),
        ("complete in.npy -o out.npy --bounds 5,1", "bound"),
        ("complete in.npy twos.npy -o .", "--overwrite"),
        ("complete in.npy small.npy -o out", "alike"),
        ("complete in.npy -o twos.npy --weights twos.npy", "also an input"),
        ("complete in.npy -o out.npy --weights small.npy", "does not extend"),
        ("complete in.npy -o out.npy --scale 7", "--scale names no mode"),
        ("complete in.npy -o out.npy --draws 2 --method paper", "held-out"),
        ("decompose in.npy -o fit.npz --nonnegative", "--components"),
        ("complete in.npy -o out.png", "only a picture"),
        ("decompose in.npy -o fit.csv", ".npz, or as .mat"),
        ("complete in.npy -o out.npy --report report.txt", ".png"),
        ("complete in.npy -o out.npy --mask twos.npy", "mask"),
        ("complete in.npy -o out.npy --mask small.npy", "shape"),
        ("complete in.npy -o out.npy --mask grey.png", "threshold it"),
        ("complete twos.npy -o out.npy --missing 2", "observed"),
        ("complete inf.npy -o out.npy", "inf"),
        ("complete in.npy -o out.npy --lambda1 2", "belongs to --method paper"),
        ("complete in.npy -o out.npy --strength -1", "strength"),
        ("complete in.npy -o out.npy --smooth 7", "names no mode"),
        ("complete in.npy -o out.npy --max-rank 2,2", "max_rank"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(irtd_command, line, message):
    np.save("twos.npy", np.full(TRUTH.shape, 2))
    np.save("small.npy", np.ones((2, 2)))
    np.save("inf.npy", np.where(SEEN, TRUTH, np.inf))
    Image.fromarray(TRUTH[..., 0].astype(np.uint8)).save("grey.png")
    os.symlink("in.npy", "link.npy")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = irtd_command(line)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert err.startswith("irtd: error: ") and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.fixture
def stop_after_two_iterations(monkeypatch):
    def arrange(error):
        original = checkpoint.Checkpoint.__call__

        def stop(self, fit):
            original(self, fit)
            if fit.iterations == 2:
                monkeypatch.setattr(checkpoint.Checkpoint, "__call__", original)
                raise error

        monkeypatch.setattr(checkpoint.Checkpoint, "__call__", stop)

    return arrange


@pytest.mark.parametrize("command", ["complete", "decompose"])
def test_ctrl_c_leaves_a_checkpoint_that_the_same_command_resumes(
    irtd_command, stop_after_two_iterations, command
):
    stop_after_two_iterations(KeyboardInterrupt)
    status, _, err = irtd_command(f"{command} in.npy -o out.npz")
    assert (status, "again to resume" in err, Path("out.npz").exists()) == (130, True, False)
    status, out, err = irtd_command(f"{command} in.npy -o out.npz --json")
    assert (status, json.loads(out)["rank"]) == (0, [1, 1, 1])
    assert "resuming from out.npz.checkpoint.npz, at iteration 2" in err
    assert sorted(os.listdir()) == ["in.npy", "out.npz"]


def test_a_killed_run_is_resumed_only_for_the_same_data_and_settings(
    irtd_command, stop_after_two_iterations, settings_of, monkeypatch
):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    stop_after_two_iterations(SystemExit)  # which, like a kill, gives no chance to save
    line = "complete in.npy -o out.npy"
    irtd_command(line)
    assert settings_of(line)["callback"].latest.status == irtd.Status.VALIDATING
    assert not settings_of(f"{line} --strength 3 --validate")["callback"].latest
    np.save("weights.npy", np.arange(3) + 1)
    assert not settings_of(f"{line} --weights weights.npy")["callback"].latest
    np.save("in.npy", DATA + 1)
    assert not settings_of(line)["callback"].latest


@pytest.mark.parametrize(
    "command", ["decompose", "decompose --validate", "decompose --method paper", "complete"]
)
def test_a_resumed_run_equals_an_uninterrupted_one_and_skips_its_work(
    irtd_command, monkeypatch, command
):
    wrong = DATA.copy()
    wrong[tuple(np.argwhere(SEEN)[::40].T)] *= 5  # so the fit starts again, under uneven noise
    np.save("in.npy", wrong)
    told, original, stops = [], checkpoint.Checkpoint.__call__, []

    def watch(self, fit):
        original(self, fit)
        told.append(fit.iterations)
        if stops and fit.iterations == stops[0]:
            del stops[0]
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "__call__", watch)
    assert irtd_command(f"{command} in.npy -o whole.npz")[0] == 0
    total = len(told)
    stops += [total // 3, 2 * total // 3, total]
    for status in (130, 130, 130, 0):
        told.clear()
        assert irtd_command(f"{command} in.npy -o resumed.npz")[0] == status
    assert len(told) < 0.7 * total
    with np.load("whole.npz") as whole, np.load("resumed.npz") as resumed:
        np.testing.assert_equal(dict(resumed), dict(whole))


def test_the_demo_reports_and_draws(irtd_command, monkeypatch):
    for name, value in {"SHAPE": TRUTH.shape, "RANK": (1, 1, 1), "NOISE": 0.01}.items():
        monkeypatch.setattr(demo, name, value)
    monkeypatch.setattr(demo, "PHOTOGRAPH_WIDTH", 6)
    monkeypatch.setattr(demo, "HIDDEN", 0.2)
    facts = json.loads(irtd_command("demo --json")[1])
    assert facts["synthetic"]["rank"] == facts["synthetic"]["true_rank"]
    assert facts["photograph"]["shape"] == [7, 6, 3]
    assert irtd.read("irtd-demo.png").std() > 10


@pytest.mark.parametrize("writable", [True, False])
def test_the_compile_cache_is_used_if_it_can_be_written(irtd_command, monkeypatch, writable):
    folder = Path("cache" if writable else "in.npy/cache").absolute()
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda _: folder)
    assert "absent.npy" in irtd_command("complete absent.npy -o out.npy")[2]
    assert (jax.config.jax_compilation_cache_dir == str(folder)) == writable


def test_a_numpy_file_loads_no_other_format_s_library():
    script = (
        "import sys; from irtd_jax.cli import main;"
        "main('complete in.npy -o out.npy --max-iter -1'.split());"
        "heavy = 'pandas pyarrow xarray tifffile h5py imagecodecs matplotlib PIL scipy.io';"
        "print(*set(heavy.split()) & set(sys.modules))"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(irtd.__file__).parents[1])}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.stdout.strip(), b"max_iter" in done.stderr) == (b"", True)


def test_a_level_outside_0_to_1_is_refused(irtd_command):
    status, _, err = irtd_command("complete in.npy -o out.npy --interval 90")
    assert status == 2 and "between 0 and 1" in err


def test_help_and_version(irtd_command):
    assert irtd_command("--version")[1] == f"irtd {irtd.__version__}\n"
    for command in ("complete", "decompose", "predict", "demo"):
        assert "--json" in irtd_command(f"{command} --help")[1]


def test_a_file_with_no_gap_says_so_and_is_judged_against_the_better_rival(irtd_command):
    np.save("in.npy", np.sort(np.where(SEEN, DATA, TRUTH), axis=0))
    status, out, err = irtd_command("complete in.npy -o out.npy --smooth 0 --json")
    assert (status, json.loads(out)["simple_way"]) == (0, "straight line")
    assert "no value is missing" in err and "--missing" in err


def test_the_controls_reach_the_solver(settings_of):
    asked = settings_of(
        "decompose in.npy -o fit.npz --rank auto,2,3 --modes 1,2 --likelihood counts"
    )
    assert (asked["rank"], asked["modes"]) == ((None, 2, 3), (1, 2))
    assert asked["method"].likelihood.name == "Counts"
    asked = settings_of("complete in.npy -o out.npy --max-error 0.1")
    assert asked["max_error"] == 0.1 and not asked["method"].validate


def test_a_list_of_edges_with_a_fill_value_is_a_graph(settings_of):
    Path("edges.tns").write_text("1 2 1 1\n3 1 2 1\n")
    data = settings_of("decompose edges.tns -o fit.npz --fill-value 0")["data"]
    assert np.argwhere(data).tolist() == [[0, 1, 0], [2, 0, 1]] and not np.isnan(data).any()


def test_links_fitted_as_numbers_get_a_hint_and_then_probabilities(irtd_command):
    np.save("links.npy", np.where(SEEN, np.median(TRUTH) < TRUTH, np.nan))
    assert "try --likelihood binary" in irtd_command("decompose links.npy -o fit.npz")[1]
    status, out, _ = irtd_command("complete links.npy -o out.npy --likelihood binary --json")
    facts, filled = json.loads(out), np.load("out.npy")
    assert (status, facts["likelihood"], facts["suggested_likelihood"]) == (0, "binary", None)
    assert filled.min() >= 0 and filled.max() <= 1


def test_complex_data_is_completed_and_its_fit_is_asked(irtd_command):
    turns = np.exp(1j * np.arange(3))
    np.save("waves.npy", DATA * turns)
    assert irtd_command("complete waves.npy -o out.npy --report report.png")[0] == 0
    np.testing.assert_allclose(np.load("out.npy"), TRUTH * turns, rtol=0.03)
    assert irtd_command("decompose waves.npy -o fit.npz")[0] == 0
    answer = json.loads(irtd_command("predict fit.npz --at 0,0,1 --json")[1])
    assert answer["imaginary"][0] == pytest.approx(TRUTH[0, 0, 1] * np.sin(1), rel=0.03)

import numpy as np
import pandas as pd
import pytest

import irtd_jax as irtd

RNG = np.random.default_rng(0)
NAMES, GROUP = np.array([f"n{n}" for n in RNG.permutation(40)]), np.arange(40) % 4
ROWS = np.array([[1, 2], [-1, 1], [2, -1], [-1, -2]])[GROUP]
TRUTH = ROWS @ RNG.normal(size=(2, 12))
ALIKE = GROUP[:, None] == GROUP


@pytest.fixture
def files(irtd_command):
    data = pd.DataFrame(TRUTH + 0.05 * RNG.normal(size=TRUTH.shape), pd.Index(NAMES, name="site"))
    data = data.rename(columns="gene_{}".format)
    data[4:].rename_axis(columns="gene").stack().rename("level").to_csv("long.csv")
    data[:4] = np.nan
    data.to_csv("wide.csv")
    features = pd.DataFrame({"soil": np.array(list("abcd"))[GROUP], "age": RNG.random(40)}, NAMES)
    features.sort_index().to_csv("features.csv")
    pd.DataFrame(NAMES[np.argwhere(np.triu(ALIKE, 1))]).to_csv(
        "graph.csv", header=False, index=False
    )
    pd.DataFrame(1.0 * ALIKE, NAMES, NAMES).sort_index().to_csv("kernel.csv")


@pytest.mark.parametrize("kind", ["features", "graph", "kernel"])
def test_a_label_that_only_the_side_file_has_is_predicted(irtd_command, files, kind):
    status, _, said = irtd_command(f"decompose long.csv -o fit.npz --{kind} site={kind}.csv")
    assert status == 0 and "4 labels" in said and "warning" not in said
    for row in range(4):
        printed = irtd_command(f"predict fit.npz --at {NAMES[row]},gene_5")[1]
        assert float(printed.split()[-1].split(",")[-1]) == pytest.approx(TRUTH[row, 5], abs=0.15)


def test_empty_rows_are_completed_from_features(irtd_command, files):
    status, _, said = irtd_command("complete wide.csv -o out.csv --features 0=features.csv")
    assert status == 0, said
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col=0)[:4], TRUTH[:4], atol=0.15)


def test_one_triangle_of_a_list_gets_one_set_of_labels(irtd_command):
    truth, (i, j) = ROWS @ ROWS.T, np.triu_indices(40, 1)
    pd.DataFrame({"a": NAMES[i], "b": NAMES[j], "tie": truth[i, j] + 0.5}).to_csv(
        "ties.csv", index=False
    )
    assert irtd_command("decompose ties.csv -o fit.npz --symmetric a,b")[0] == 0
    printed = irtd_command(f"predict fit.npz --at {NAMES[39]},{NAMES[0]}")[1]
    assert float(printed.split()[-1].split(",")[-1]) == pytest.approx(truth[39, 0] + 0.5, abs=0.01)
    status, _, said = irtd_command("complete ties.csv -o out.csv --symmetric a,b")
    assert status and "have different labels" in said


def test_nonnegative_factors(irtd_command):
    np.save("parts.npy", RNG.gamma(0.5, size=(30, 2)) @ RNG.gamma(0.5, size=(2, 20)))
    assert irtd_command("decompose parts.npy -o fit.npz --nonnegative-factors all")[0] == 0
    fit = irtd.load("fit.npz")
    assert fit.rank == (2, 2) and min(np.min(a) for a in (fit.core, *fit.factors)) >= 0


@pytest.mark.parametrize(
    ("flags", "text", "cause"),
    [
        ("--features site", "", "is not MODE=FILE"),
        ("--features place=side.csv", "", "names no mode 'place'"),
        ("--features site=absent.csv", "", "absent.csv"),
        ("--features site=side.csv", "id,x\nn0,1\n", "of the data has no row"),
        ("--features site=side.csv", "id,x\nn0,1\nn0,2\n", "'n0' has two rows"),
        ("--features site=side.csv", "id,x\nm0,1\n", "must begin with a label"),
        ("--graph site=side.csv", "n10,n11,-1\nn12,n11,1\n", "negative weight"),
        ("--graph site=kernel.csv", "", "a row for each edge"),
        ("--kernel site=features.csv", "", "a column for each of its 40 rows"),
        ("--graph site=graph.csv --kernel site=kernel.csv", "", "no other such file"),
        ("--graph site=graph.csv --method paper", "", "--graph belongs to --method auto"),
        ("--nonnegative", "", "--nonnegative-factors"),
    ],
)
def test_a_mistake_is_named(irtd_command, files, tmp_path, flags, text, cause):
    (tmp_path / "side.csv").write_text(text)
    status, _, said = irtd_command(f"decompose long.csv -o fit.npz {flags}")
    assert status and cause in said and not (tmp_path / "fit.npz").exists()


def test_a_fill_value_leaves_the_mirror_images_of_one_way_ties_alone(irtd_command):
    i, j = np.nonzero(np.triu(ALIKE))
    pd.DataFrame({"a": NAMES[i], "b": NAMES[j], "tie": 2.5}).to_csv("ties.csv", index=False)
    assert irtd_command("decompose ties.csv -o fit.npz --symmetric a,b --fill-value 0")[0] == 0
    for other, tie in (4, 2.5), (5, 0):
        printed = irtd_command(f"predict fit.npz --at {NAMES[other]},{NAMES[0]}")[1]
        assert float(printed.split()[-1].split(",")[-1]) == pytest.approx(tie, abs=0.01)

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import irtd_jax as irtd

FIT = "-o fit.npz --method parafac2"
COLUMNS = [f"ion{n}" for n in range(12)]


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    loadings, runs = rng.normal(size=(12, 2)), {}
    for k, length in enumerate((14, 9, 16, 12, 11, 15, 10, 13)):
        clean = np.linalg.qr(rng.normal(size=(length, 2)))[0] * rng.uniform(1, 4, 2) @ loadings.T
        steps = pd.RangeIndex(length, name="scan")
        runs[f"r{k}"] = pd.DataFrame(clean + rng.normal(0, 0.02, clean.shape), steps, COLUMNS)
    return runs


def write(form, runs):
    """The name of a file or a folder that holds the runs in this form, and any flags."""
    table = pd.concat(runs, names=["run"])
    if form.startswith("folder"):
        Path("in").mkdir()
        for k, (name, run) in enumerate(runs.items()):
            # Times that follow each other must not join the runs into one.
            timed = run.set_axis(pd.date_range(f"2024-01-{k + 1}", periods=len(run), freq="h"))
            long = run.rename_axis(columns="ion").stack().rename("value")
            bare = form == "folder of bare matrices"
            (long if "long" in form else timed).to_csv(
                f"in/{name}.csv", index=not bare, header=not bare
            )
        return "in"
    if form.endswith("array"):
        padded = np.stack([run.reindex(range(16)) for run in runs.values()])
        np.save("in.npy", padded if form == "array" else padded.transpose(1, 2, 0))
        return "in.npy" + " --samples 2" * (form != "array")
    clock = np.concatenate([np.arange(len(run)) + k / 9 for k, run in enumerate(runs.values())])
    tables = {
        "wide": table,
        "by scan": table.swaplevel().sort_index(),
        "long": table.rename_axis(columns="ion").stack().rename("value"),
        "no steps": table.droplevel(1),
        "numbered batches": table.droplevel(1).rename(lambda name: int(name[-1]) + 1),
        "own clocks": table.droplevel(1).assign(retention_time=clock),
    }
    tables[form].to_csv("in.csv")
    return "in.csv"


FORMS = ["folder", "folder of bare matrices", "folder of long tables", "array", "turned array"]
FORMS += ["wide", "by scan", "long", "no steps", "numbered batches", "own clocks"]


@pytest.mark.parametrize("form", FORMS)
def test_runs_are_read_from(irtd_command, runs, form):
    status, out, _ = irtd_command(f"decompose {write(form, runs)} {FIT} --json")
    facts, fit = json.loads(out), irtd.load("fit.npz")
    assert status == 0 and facts["rank"] == [2] and facts["lengths"] == [*map(len, runs.values())]
    model = fit.to_pandas()["model"]
    model = model[COLUMNS] if "ion0" in model else model
    assert np.sqrt(np.mean((model.to_numpy() - np.vstack([*runs.values()])) ** 2)) < 0.02


def test_long_files_may_spell_a_number_differently(irtd_command, runs):
    for name, run in runs.items():
        masses = [f"{50 + n}{'.0' * (name == 'r3')}" for n in range(12)]
        long = run.set_axis(pd.Index(masses, name="mass"), axis=1).stack().rename("value")
        long.to_csv(f"{name}.csv")
    out = irtd_command(f"decompose {' '.join(f'{name}.csv' for name in runs)} {FIT} --json")[1]
    assert json.loads(out)["observed_share"] == 1 and irtd.load("fit.npz").loadings.shape == (12, 2)


def test_new_runs_are_projected_alone_or_from_a_table(irtd_command, runs):
    _, out, said = irtd_command(f"decompose {write('no steps', runs)} {FIT} --report fit.png")
    assert "8, of 9 to 16 rows and 12 columns" in out and "for each 'run'" in said
    scores = irtd.load("fit.npz").scores
    table = json.loads(irtd_command("project fit.npz in.csv --json")[1])
    assert table["sample"] == list(runs) and max(table["residual_ratio"]) < 1.2
    np.testing.assert_allclose(table["component_2"], scores[:, 1], rtol=1e-3)
    runs["r2"][COLUMNS[::-1]].to_csv("one.csv", index=False)
    alone = json.loads(irtd_command("project fit.npz one.csv --json")[1])
    assert alone["sample"] == ["one"] and alone["component_1"] == pytest.approx(
        [scores[2, 0]], 1e-3
    )
    assert "PARAFAC2" in irtd_command("predict fit.npz --at 0,0,0")[2] and Path("fit.png").exists()


def test_a_survey_writes_labelled_tables(irtd_command, runs):
    name = write("wide", {name.replace("r7", "=r7"): run for name, run in runs.items()})
    status, out, _ = irtd_command(f"survey {name} -o out --method parafac2 --max-rank 3 --json")
    assert status == 0 and json.loads(out)["rank"] == 2
    fit, profiles = irtd.load("out/fit.npz"), pd.read_csv("out/profiles.csv", index_col=[0, 1])
    assert profiles.index.names == ["run", "scan"]
    np.testing.assert_allclose(profiles, np.vstack(fit.profiles), rtol=1e-6)
    assert list(pd.read_csv("out/scores.csv")["run"])[-1] == "'=r7"
    assert list(pd.read_csv("out/loadings.csv")["variable"]) == COLUMNS


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"decompose in {FIT} --likelihood counts", "--likelihood does not apply"),
        (f"decompose in {FIT} --rank 2,2,2", "give one number"),
        (f"decompose in {FIT} --rank 10", "slice 'r1' has 9 rows"),
        (f"decompose in/r0.csv {FIT}", "no column tells its rows apart"),
        (f"decompose in/r0.csv odd.csv {FIT}", "slice 'odd' has 11 columns, but slice 'r0' has 12"),
        ("complete in -o out --method parafac2", "is for irtd decompose"),
        ("survey in -o in --method parafac2", "is the input"),
    ],
)
def test_what_cannot_be_done_is_refused(irtd_command, runs, line, message):
    write("folder", runs)
    runs["r0"].iloc[:, 1:].to_csv("odd.csv", index=False)
    status, _, said = irtd_command(line)
    assert status == 1 and message in said and not Path("fit.npz").exists()

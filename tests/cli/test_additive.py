import json

import numpy as np

import irtd_jax as irtd
from tests.additive.planted import COUNTS, HOLEY, RATES, SEEN

FLAGS = "--likelihood counts --nonnegative --json"


def test_a_list_of_events_needs_no_rank(irtd_command):
    np.savetxt("events.tns", np.c_[10 * np.argwhere(COUNTS) + 1, COUNTS[COUNTS > 0]], "%d")
    line = f"decompose events.tns -o fit.npz --fill-value 0 --method cp {FLAGS}"
    _, out, said = irtd_command(line)
    facts = json.loads(out)
    assert "not listed count as 0" in said
    assert (facts["rank"], facts["likelihood"]) == ([3, 3, 3], "additive counts")


def test_counts_are_filled_surveyed_and_projected(irtd_command):
    np.save("in.npy", HOLEY)
    line = "complete in.npy -o out.npy --method cp --likelihood counts --nonnegative-factors all"
    assert irtd_command(line)[0] == 0
    assert np.std((np.load("out.npy") - RATES)[~SEEN]) < 0.1 * RATES.std()
    assert json.loads(irtd_command(f"survey in.npy -o out --max-rank 4 {FLAGS}")[1])["rank"] == 3
    scores = json.loads(irtd_command("project out/fit.npz in.npy --json")[1])["component_1"]
    np.testing.assert_allclose(scores, irtd.load("out/fit.npz").factors[0][:, 0], atol=0.005)

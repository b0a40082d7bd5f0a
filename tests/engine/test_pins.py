import json

import numpy as np
import pytest

from tests.engine import pins

RECORDED = json.loads(pins.RECORD.read_text())


@pytest.mark.parametrize("name", pins.PINS)
def test_a_seeded_fit_is_as_it_was_recorded(name):
    found, wanted = pins.measured(name), RECORDED[name]
    assert (found["rank"], found["iterations"]) == (wanted["rank"], wanted["iterations"])
    for ours, theirs in zip(found["entries"], wanted["entries"], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7 * np.median(theirs))

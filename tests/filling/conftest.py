import warnings

import pytest

import irtd_jax as irtd


@pytest.fixture
def impute():
    """`irtd.impute`, silent on the empty rows that random holes leave in a narrow table."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"no observation in (row|slice .* of mode 0)")
        yield irtd.impute

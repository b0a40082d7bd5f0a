import warnings

import pytest

import irtd_jax as irtd
from irtd_jax import filling


@pytest.fixture
def impute(monkeypatch):
    """`irtd.impute` less the low-rank way, whose compile for each shape would be most of the time.

    Warnings about empty rows, which random holes leave in narrow tables, are let pass.
    """
    whole = filling.impute
    monkeypatch.setattr(
        filling, "impute", lambda *a, **named: whole(*a, **named | {"series": True})
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"no observation in (row|slice .* of mode 0)")
        yield irtd.impute

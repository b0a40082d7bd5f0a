import jax
import pytest


@pytest.fixture
def compiles():
    """The names of the programs that JAX compiles, or fetches from disk, during a test."""
    names = []

    def record(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)

import jax
import pytest

from irtd_jax.cli import main


@pytest.fixture
def irtd_command(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    # JAX has read its environment by now, so this only keeps the command from choosing a cache.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    yield run
    for name, value in before.items():
        jax.config.update(name, value)

import pytest

from irtd_jax import limits


@pytest.mark.parametrize(
    ("group", "files"),
    [
        ("0::/", {"memory.max": 500}),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": 500}),
        ("4:memory:/jobs/7", {"memory/jobs/7/memory.limit_in_bytes": 500}),
        ("4:memory:/docker/7", {"memory/memory.limit_in_bytes": 500}),
    ],
)
def test_a_container_s_limit_is_the_memory(tmp_path, monkeypatch, group, files):
    contents = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, content in (contents | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    assert limits.memory_bytes() == 500

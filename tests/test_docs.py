import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDES = ["python", "jax", "filling", "uneven-noise", "uncertainty", "new-samples", "components"]
GUIDES += ["cp", "coupled", "own-model", "kinds-of-data", "priors", "survey", "measurements"]
GUIDES += ["counts", "parafac2"]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in GUIDES)])
def test_the_examples_run_and_their_claims_hold(page):
    examples = EXAMPLE.findall((ROOT / page).read_text(encoding="utf-8"))
    assert examples and all("assert" in example for example in examples)
    for example in examples:
        exec(compile(example, page, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []

"""The manual's examples run, and what it points to exists."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=[page.name for page in PAGES])


@pytest.mark.slow
@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, text = {"__name__": __name__}, page.read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    assert len(blocks) == text.count("```py")
    for block in blocks:
        exec(compile(block, page.name, "exec", dont_inherit=True), namespace)


@each_page
def test_links_lead_to_files_and_named_tests_exist(page):
    text = page.read_text()
    targets = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    assert [
        name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}" not in sources
    ] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if page.name not in PAGES[0].read_text()] == []

import re
import runpy
import tomllib
from pathlib import Path

import pytest

from copes.config.schema import Config
from copes.utils.settings import dotted_fields

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def test_the_generated_pages_match_the_code():
    script = runpy.run_path(str(ROOT / "scripts" / "write_config_docs.py"))
    for page, text in script["pages"]().items():
        assert page.read_text() == text, "run scripts/write_config_docs.py"


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@EACH_PAGE
def test_keys_after_set_exist(page):
    known = tuple(f"{key}." for key, _ in dotted_fields(Config))
    used = set(re.findall(r"--set '?([a-z][\w.]*)=", page.read_text())) - {"key"}
    assert [key for key in used if not f"{key}.".startswith(known)] == []


@EACH_PAGE
def test_dotted_keys_in_the_text_exist(page):
    known = {key for key, _ in dotted_fields(Config)}
    tables = "|".join({key.partition(".")[0] for key in known if "." in key})
    used = set(re.findall(rf"`((?:{tables})\.[\w.]+)(?:`| ?=)", page.read_text()))
    unknown = {key for key in used if not any(f"{k}.".startswith(f"{key}.") for k in known)}
    assert unknown <= {"eval.json", "agent.json"}  # These are files.


def test_the_pages_that_the_source_names_exist():
    source = "".join(path.read_text() for path in (ROOT / "copes").rglob("*.py"))
    named = set(re.findall(r"docs/[\w-]+\.md", source))
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_every_page_is_listed_in_the_readme():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_extra_that_an_error_names_exists():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    source = "".join(path.read_text() for path in (ROOT / "copes").rglob("*.py"))
    named = set(re.findall(r'require\([^,()]+, "(\w+)"\)', source))
    assert named and named <= extras.keys()

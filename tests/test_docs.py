"""The manual says what the code does."""

import re
import shlex
import sys

import pytest
from support import ROOT, run

from petsc_fci.driver.settings import DRIVER_OPTIONS
from petsc_fci.plugin.settings import FCI_OPTIONS, POLYNOMIAL_OPTIONS

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
COMMAND = re.compile(r"^\$ (.*)", re.MULTILINE)
MODULE, FUNCTION = re.search(r'petsc-fci = "(.*):(.*)"', (ROOT / "pyproject.toml").read_text()).groups()


@pytest.fixture
def programs(tmp_path_factory):
    """The command is a script like the one that pip writes, so that it need not be installed."""
    script = tmp_path_factory.mktemp("bin") / "petsc-fci"
    script.write_text(f"from {MODULE} import {FUNCTION}\nraise SystemExit({FUNCTION}())\n")
    return {"python": [sys.executable], "petsc-fci": [sys.executable, str(script)]}


@pytest.mark.parametrize(
    "page, stem, table",
    [("options", "pc_fci_", FCI_OPTIONS), ("options", "ksp_poly_", POLYNOMIAL_OPTIONS), ("driver", "", DRIVER_OPTIONS)],
)
def test_the_tables_list_exactly_the_options(page, stem, table):
    listed = re.findall(rf"^\| `-{stem}(\w+)`", PAGES[ROOT / "docs" / f"{page}.md"], re.MULTILINE)
    assert sorted(listed) == sorted(option.name for option in table)


@pytest.mark.parametrize("page", [page for page in PAGES if COMMAND.search(PAGES[page])], ids=lambda page: page.name)
@pytest.mark.slow
def test_commands_work_as_typed_in_a_fresh_folder(page, programs, tmp_path):
    """Only the page on hosts is to be followed in a checkout."""
    if page.name == "hosts.md":
        (tmp_path / "examples").symlink_to(ROOT / "examples")
    for command in COMMAND.findall(PAGES[page]):
        program, *words = shlex.split(command)
        done = run(*programs[program], *words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert "nothing used" not in done.stderr, done.stderr
        assert ("wrote" if "-samples" in words else "converged") in done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_make_targets_exist(page):
    for target, anchor in re.findall(r"\]\(([^):#]+)(?:#([\w-]+))?\)", PAGES[page]):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    rules = (ROOT / "Makefile").read_text() + (ROOT / "examples" / "Makefile").read_text()
    assert all(f"{target}:" in rules for target in re.findall(r"(?:^|`)make (\w+)", PAGES[page], re.MULTILINE))

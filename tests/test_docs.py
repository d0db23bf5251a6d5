"""The manual says what the code does."""

import re
import shlex
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences
from support import ROOT, run

from petsc_fci.driver.settings import DRIVER_OPTIONS
from petsc_fci.plugin.settings import FCI_OPTIONS, POLYNOMIAL_OPTIONS

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
COMMANDS = [command for text in PAGES.values() for command in re.findall(r"^\$ (.*)", text, re.MULTILINE)]


@pytest.mark.parametrize(
    "page, stem, table",
    [("options", "pc_fci_", FCI_OPTIONS), ("options", "ksp_poly_", POLYNOMIAL_OPTIONS), ("driver", "", DRIVER_OPTIONS)],
)
def test_the_tables_list_exactly_the_options(page, stem, table):
    listed = re.findall(rf"^\| `-{stem}(\w+)`", PAGES[ROOT / "docs" / f"{page}.md"], re.MULTILINE)
    assert sorted(listed) == sorted(option.name for option in table)


@pytest.mark.parametrize("command", COMMANDS)
def test_commands(command, tmp_path):
    np.save(tmp_path / "model.npy", np.linspace(1500, 2500, 20)[:, None] * np.ones(30))
    sp.save_npz(tmp_path / "matrix.npz", finite_differences((20, 20)))
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    done = run(*[sys.executable if word == "python" else word for word in shlex.split(command)], cwd=tmp_path)
    assert done.returncode == 0 and "converged" in done.stdout and "nothing used" not in done.stderr, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_make_targets_exist(page):
    for target, anchor in re.findall(r"\]\(([^):#]+)(?:#([\w-]+))?\)", PAGES[page]):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    rules = (ROOT / "Makefile").read_text() + (ROOT / "examples" / "Makefile").read_text()
    assert all(f"{target}:" in rules for target in re.findall(r"(?:^|`)make (\w+)", PAGES[page], re.MULTILINE))

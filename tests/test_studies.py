"""Every study runs in its quick mode, and the manual shows each table that one has written."""

import re

import pytest
from cases import ROOT

from benchmarks.__main__ import TABLES, studies, tables_of, written
from benchmarks.study import Run


@pytest.mark.long
@pytest.mark.parametrize("study", studies())
def test_a_study_runs_in_its_quick_mode(study):
    for name in tables_of(study):
        lines = written(study, name, run := Run(quick=True)).splitlines()
        assert not run.failures
        assert re.search(r"\d", lines[2]), name


def test_pages_include_the_tables_of_the_studies_and_no_others():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*/*.md"))
    included = re.findall(r'--8<-- "docs/figures/tables/(.+)\.md"', pages)
    assert sorted(included) == sorted(path.stem for path in TABLES.glob("*.md"))
    assert set(included) == {f"{study}.{name}" for study in studies() for name in tables_of(study)}

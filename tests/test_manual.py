"""The manual's examples and links. Building the site is a step of .ci/run."""

import re

import pytest
from cases import ROOT, script

import bayespatial as bsp

examples = script("docs/tools/examples.py")
QUICK = ["panels", "specification"]  # enough so to run whole


def warned_of(output):
    return set(re.findall(r"^\w+Warning", output, re.M))


@pytest.mark.long
@pytest.mark.parametrize("page", examples.pages(), ids=lambda page: page.stem)
def test_a_pages_opening_example_runs_and_warns_as_it_shows(page):
    found, names = list(examples.EXAMPLE.finditer(page.read_text("utf-8"))), {}
    with examples.scratch_clone():
        for example in found if page.stem in QUICK else found[:1]:
            output = examples.run(example["code"], names)
            assert bool(output) == bool(example["output"])
            assert bool(examples.plt.get_fignums()) == bool(example["picture"])
            assert warned_of(output) == warned_of(example["output"] or "")


def test_every_page_opens_with_a_result_and_no_output_is_empty():
    for page in examples.pages():
        found = list(examples.EXAMPLE.finditer(page.read_text("utf-8")))
        assert found[0]["output"] or found[0]["picture"], page.name
        assert "" not in [example["output"] for example in found], page.name


def test_links_between_pages_lead_somewhere_in_a_clone():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([\w./-]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_reference_has_each_public_name_once():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: bayespatial\.(\w+)", text, re.M)) == bsp.__all__
    assert '\n--8<-- "docs/reference/setup.py"\n' in text  # a formatter would take it for Python


def test_the_citation_is_of_this_version():
    assert f"\nversion: {bsp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")

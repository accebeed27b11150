"""The README and every page of the manual: their examples run, and their pictures, links and tables are true."""

import ast
import dataclasses
import re
from pathlib import Path

import pytest

from docs.examples import FENCE, PAGES, ROOT, ExampleError, pictures_of, run_page, scratch_folder
from qlbig import Result
from qlbig.options import CHOICES, Options


@pytest.fixture
def scratch():
    with scratch_folder() as folder:
        yield folder


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_draw_the_pictures(page, scratch):
    run_page(page)
    assert [picture for picture in pictures_of(page) if not Path(picture.name).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = [target for target in re.findall(r"\]\(([^)#\s]+)[^)]*\)", prose) if ":" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("python\n1 / 0", ZeroDivisionError),
        ("sh\nfalse\ntrue", ExampleError),
        ("sh\nqlbig info missing.h5\nqlbig --version", ExampleError),
        ("bash\nqlbig demo", ExampleError),
        ("toml\nkey =", ValueError),
        ("pyhton\npass", ExampleError),
        ("python\npass\n```\n~~~python\npass\n~~~\n```text", ExampleError),
    ],
)
def test_a_broken_example_fails(block, error, scratch):
    (scratch / "page.md").write_text(f"```{block}\n```\n")
    with pytest.raises(error):
        run_page(scratch / "page.md")


def test_the_table_of_options_is_the_codes():
    rows = re.findall(r"^\| `(\w+)` \| `(.*?)` \|(.*)$", (ROOT / "docs/options.md").read_text("utf-8"), re.MULTILINE)
    assert {name: ast.literal_eval(default) for name, default, _ in rows} == dataclasses.asdict(Options())
    named = {name: {"auto", *re.findall(r'`"(.*?)"`', text)} for name, _, text in rows if name in CHOICES}
    assert named == {name: set(choices) for name, choices in CHOICES.items()}


def test_the_table_of_a_results_fields_is_the_codes():
    section = (ROOT / "docs/basics.md").read_text("utf-8").split("## Result")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(cells))) == {
        "converged",
        *(each.name for each in dataclasses.fields(Result)),
    }

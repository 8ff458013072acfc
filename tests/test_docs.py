"""The manual's examples run as pasted, its lists are whole, and tutorials match their scripts."""

import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxkf as kf
from examples import _pages as tutorials

ROOT = Path(__file__).parents[1]


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.S | re.M)


# The tutorials take minutes, and each needs a process of its own: `python -m examples` runs them.
PAGES = {
    page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/"): page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if examples(page) and page.parent.name != "tutorials"
}


@pytest.fixture
def jax_defaults():
    """Set for the process: under `jax.enable_x64(False)` a page could not turn float64 on."""
    defaults = {"jax_enable_x64": False, "jax_numpy_rank_promotion": "allow"}
    before = {name: getattr(jax.config, name) for name in defaults}
    for name, value in defaults.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    pyplot.close("all")


# That page's loss is rough, and it tells its reader that `tune` may warn.
MARKS = {"methods/least-squares": pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")}
CORE = "README", "guides/own-method", "guides/monte-carlo"


@pytest.mark.core
def test_the_pages_named_here_have_examples():
    assert {*MARKS, *CORE} <= set(PAGES)


@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in PAGES])
@pytest.mark.core(*CORE)
def test_examples_run_as_pasted(name, tmp_path, monkeypatch, jax_defaults):
    monkeypatch.chdir(tmp_path)
    assert jax.numpy.zeros(()).dtype == "float32"
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(examples(PAGES[name])):
        exec(compile(code, f"{name}.md, example {number + 1}", "exec"), namespace)


@pytest.mark.parametrize("name", tutorials.SCRIPTS)
def test_a_tutorials_page_is_its_script(name):
    page = read(tutorials.PAGES / f"{name}.md")
    assert tutorials.without_results(page) == tutorials.page(name), f"python -m examples {name}"
    assert re.findall(r"^!\[(.*)\]", page, re.M) == re.findall(
        r'^# %% figure="(.*)"', read(tutorials.SCRIPTS[name]), re.M
    )


def test_the_tutorials_index_and_folder_hold_just_these():
    listed = set(re.findall(r"\]\((\w+)\.md\)", read(tutorials.PAGES / "index.md")))
    pages = {page.stem for page in tutorials.PAGES.glob("*.md")} - {"index"}
    assert listed == pages == set(tutorials.SCRIPTS) and pages


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: jaxkf\.(\w+)$", read("docs/reference.md"), re.M))
    assert listed == set(kf.__all__)


def test_every_ready_model_has_a_row():
    listed = set(re.findall(r"^\| `(\w+)\(", read("docs/guides/problems.md"), re.M))
    assert listed == set(kf.problems.__all__)

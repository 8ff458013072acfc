"""Every example in the README and the manual runs, and every public name is in the reference."""

import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxkf as kf

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if examples(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    # The README is run as a newcomer runs it, in JAX's default float32.
    with jax.numpy_rank_promotion("allow"), jax.enable_x64(page.stem != "README"):
        for number, code in enumerate(examples(page)):
            exec(compile(code, f"{page.name}, example {number + 1}", "exec"), namespace)
    pyplot.close("all")


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: jaxkf\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M))
    assert listed == set(kf.__all__)

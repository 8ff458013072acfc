"""Hooks for MkDocs: mathematics becomes MathML, which browsers show with no script."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks")
# What pymdownx.arithmatex makes of `$...$` and `$$...$$`, and any punctuation that follows.
_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>([.,;:]?)', re.S)


def on_startup(**_: Any) -> None:
    """`--quiet` would drop the warnings before `--strict` can count them."""
    root = logging.getLogger("mkdocs")
    root.setLevel(min(root.level, logging.WARNING))


def on_page_content(text: str, page: Any, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2]).strip()
        try:
            found = _spaced(convert(latex, display="block" if tag == "div" else "inline"))
        except Exception:  # Its errors have no common base.
            found = None
        # An unknown command is passed on as it stands.
        if found is None or re.search(r"\\[a-zA-Z]", found) or _is_unbalanced(latex):
            log.warning("%s: cannot convert the LaTeX %s", page.file.src_uri, latex)
        return f'<{tag} class="mathematics">{found}{match[3]}</{tag}>'

    return _MATHEMATICS.sub(mathml, text)


def _spaced(mathml: str) -> str:
    """The converter sets ±, and names such as log, with no space around them."""
    mathml = re.sub(r"<mi>([a-z]{2,})</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    return mathml.replace("<mi>&#x000B1;</mi>", "<mo>&#x000B1;</mo>")


def _is_unbalanced(latex: str) -> bool:
    bare = re.sub(r"\\.", "", latex)
    return bare.count("{") != bare.count("}")

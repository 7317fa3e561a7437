"""A hook of MkDocs that turns the pages' LaTeX into MathML, which browsers typeset themselves."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        math = convert(html.unescape(found[2]), display=display)
        if "\\" in math:
            raise ValueError(f"this formula has a command that cannot be typeset: {found[2]}")
        return math

    return _FORMULA.sub(typeset, content)

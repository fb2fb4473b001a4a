"""Reading the manual, and running its examples."""

import contextlib
import functools
import io
import re
import warnings
from typing import NamedTuple

from tests.ranks import ROOT

DOCS = ROOT / "docs"
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)


class Example(NamedTuple):
    """A block of Python, and what the page says that it prints, if it does."""

    code: object
    shown: str | None

    def run(self, names):
        """What it does print. A warning would trouble the reader, and so is an error."""
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # pyparsing's are UserWarnings too
            exec(self.code, names)
        return printed.getvalue()


def examples(page):
    """They keep their line numbers, so that a traceback points into the page."""
    text = page.read_text()
    return [
        Example(compile("\n" * text.count("\n", 0, m.start(1)) + m[1], str(page), "exec"), m[2])
        for m in EXAMPLE.finditer(text)
    ]


def prose(page):
    """Its text without the blocks of code."""
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    """Those of its headings, as GitHub and Sphinx make them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@functools.cache
def _opening():
    names = {"__name__": "__main__"}
    examples(DOCS / "tutorial.md")[0].run(names)
    return names


def common_names():
    """Those from which every page continues."""
    return {**_opening(), "cat": _opening()["cat"].copy()}

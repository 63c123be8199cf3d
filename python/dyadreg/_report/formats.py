"""The summary's formats, by name."""

from __future__ import annotations

from typing import Literal, TypeAlias

from dyadreg._errors import InputError
from dyadreg._report.document import compose
from dyadreg._report.html import as_html
from dyadreg._report.latex import as_latex
from dyadreg._report.markdown import as_markdown
from dyadreg._report.report import Report
from dyadreg._report.stored import as_csv
from dyadreg._report.text import as_text

Format: TypeAlias = Literal["text", "markdown", "csv", "latex", "html"]

_FOR_PEOPLE = {"text": as_text, "markdown": as_markdown, "latex": as_latex, "html": as_html}


def render(report: Report, name: str) -> str:
    if name == "csv":
        return as_csv(report)
    if not isinstance(name, str) or name not in _FOR_PEOPLE:
        raise InputError(
            f"Unknown format {name!r}. The choices are: {', '.join(_FOR_PEOPLE)}, csv. "
            "For JSON, call to_json()."
        )
    return _FOR_PEOPLE[name](compose(report))

"""Run the Python blocks of a page. A text block right after one shows what it prints."""

import io
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parents[1]
EXAMPLES = _ROOT / "examples"
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<shown>.*?)^```)?", re.DOTALL | re.MULTILINE
)


def code_blocks(name: str) -> list[str]:
    """Return the Python blocks of one of the manual's pages."""
    page = (_ROOT / "docs" / name).read_text("utf-8")
    return [match["code"] for match in _EXAMPLE.finditer(page)]


def run_examples(
    page: str, names: dict[str, Any] | None = None
) -> Iterator[tuple[re.Match[str], str]]:
    """Run the blocks in order, and yield each with what it has printed. They set ``names``."""
    names = {} if names is None else names
    names["__name__"] = "__main__"
    for match in _EXAMPLE.finditer(page):
        with redirect_stdout(io.StringIO()) as printed:
            exec(match["code"], names)
        yield match, printed.getvalue()


def renew_all(pictures: Path) -> None:
    """Write each page's printed output into it, and keep the ``pictures`` that it saves."""
    for path in (_ROOT / "README.md", *_ROOT.glob("docs/*.md")):
        page = path.read_text("utf-8")
        if "```text" not in page and "savefig" not in page:
            continue
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            examples = list(run_examples(page))
            for picture in Path().glob("*.png"):
                shutil.copy(picture, pictures)
        for match, printed in reversed(examples):
            if match["shown"] is not None:
                start, end = match.span("shown")
                page = f"{page[:start]}{printed.rstrip()}\n{page[end:]}"
        path.write_text(page, "utf-8")

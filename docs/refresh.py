"""Rerun the code on the manual's pages, and rewrite the output and pictures that they show.

    python docs/refresh.py [PAGE.md ...]

A page's ``python`` blocks run in order, in one namespace. A ``text`` block straight after
one shows what it prints, with a line of ``...`` for lines left out. A picture that the code
saves as ``NAME.png``, and the page shows as ``images/NAME.png``, goes to ``docs/images``.
"""

import contextlib
import difflib
import io
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCKS = re.compile(r"```python\n(?P<code>.*?)```(?:\s*```text\n(?P<shown>.*?)```)?", re.S)
PICTURES = re.compile(r"!\[[^]]*\]\(((?:docs/)?images/[^)]+)\)")
ELISION = "...\n"
#: An excerpt may gain or lose this many lines when the output changes.
SLACK = 4


def run_blocks(page: Path) -> Iterator[tuple[re.Match, str]]:
    """Run a page's code in the current folder, and yield each block with what it prints."""
    names: dict[str, object] = {}
    for block in BLOCKS.finditer(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), names)
        pyplot.close("all")
        yield block, printed.getvalue()


def agrees(shown: str, printed: str) -> bool:
    """Tell whether ``shown`` is ``printed``, but for spacing and the lines left out."""
    excerpts = [re.escape(" ".join(part.split())) for part in shown.split(ELISION)]
    return re.fullmatch(".*".join(excerpts), " ".join(printed.split())) is not None


def updated(shown: str, printed: str) -> str:
    """Replace each excerpt in ``shown`` by the run of printed lines most like it."""
    lines = [line.rstrip() + "\n" for line in printed.rstrip().splitlines()]
    excerpts = shown.split(ELISION)
    if len(excerpts) == 1:
        return "".join(lines)
    if agrees(shown, printed):
        return shown
    used = 0
    for position, excerpt in enumerate(excerpts):
        if not excerpt:
            continue
        is_first = position == 0
        is_last = position == len(excerpts) - 1
        longest = excerpt.count("\n") + SLACK
        best = (-1.0, used, used)
        for start in [0] if is_first else range(used, len(lines)):
            stops = range(start + 1, min(start + longest, len(lines)) + 1)
            for stop in [len(lines)] if is_last else stops:
                likeness = _likeness(excerpt, "".join(lines[start:stop]))
                if likeness > best[0]:
                    best = (likeness, start, stop)
        _, start, used = best
        excerpts[position] = "".join(lines[start:used])
    return ELISION.join(excerpts)


def _likeness(old: str, new: str) -> float:
    """Give the share of words that two texts have in common, with all numbers alike."""
    old_words = re.sub(r"-?[\d.]*\d", "0", old).split()
    new_words = re.sub(r"-?[\d.]*\d", "0", new).split()
    return difflib.SequenceMatcher(None, old_words, new_words, autojunk=False).ratio()


def refresh(page: Path) -> None:
    """Rewrite one page's output, and the pictures that its code saves."""
    text = page.read_text("utf-8")
    home = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        try:
            outputs = list(run_blocks(page))
        finally:
            os.chdir(home)
        for link in PICTURES.findall(text):
            saved = Path(scratch, Path(link).name)
            if saved.exists():
                _store(saved, page.parent / link)
    for block, printed in reversed(outputs):  # from the end, so that positions stay true
        if block["shown"] is not None:
            start, stop = block.span("shown")
            text = text[:start] + updated(block["shown"], printed) + text[stop:]
    page.write_text(text, "utf-8")


def _store(saved: Path, place: Path) -> None:
    """Keep a picture with a palette of colours, which makes the file a third as large."""
    with Image.open(saved) as picture:
        small = picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(place, optimize=True)


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 110
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.name, file=sys.stderr)
        refresh(page)

"""Run the examples of the README and the manual, and write their outputs and pictures afresh.

    python docs/tools/examples.py                   # every page
    python docs/tools/examples.py docs/panels.md    # some

A page's Python blocks run in order, in one namespace. A text block straight after one gets what it
prints and warns of, and an image straight after those gets its figure. Printed Markdown goes
between the lines <!-- printed --> and <!-- end -->. A block under <!-- not run --> is left out.
"""

import argparse
import io
import re
import shutil
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import bayespatial as bsp

ROOT = Path(__file__).resolve().parents[2]
WIDTH = 96
EXAMPLE = re.compile(
    r"(?<!<!-- not run -->\n)^```python\n(?P<code>.*?)^```\n"
    r"(?:\n(?:```text|(?P<markdown><!-- printed -->))\n(?P<output>.*?)^(?:```|<!-- end -->)\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.S | re.M,
)


def pages() -> list[Path]:
    every = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    return [page for page in every if EXAMPLE.search(page.read_text("utf-8"))]


@contextmanager
def scratch_clone() -> Iterator[None]:
    """Work in a folder that has a clone's data, and may be written to."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(ROOT / "models" / "data", "models/data")
        yield


def _show(message: Warning, category: type[Warning], *_: object) -> None:
    if issubclass(category, bsp.BayespatialWarning):
        print(textwrap.fill(f"{category.__name__}: {message}", WIDTH), end="\n\n")


def run(code: str, names: dict[str, object]) -> str:
    """What the code prints, with our warnings among it."""
    plt.close("all")
    wide = pd.option_context("display.width", 120, "display.max_columns", None)
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(), wide:
        warnings.simplefilter("default", bsp.BayespatialWarning)
        warnings.showwarning = _show
        exec(code, names)
    return "".join(line.rstrip() + "\n" for line in printed.getvalue().strip("\n").splitlines())


def _write_picture(path: Path) -> None:
    if not plt.get_fignums():
        raise SystemExit(f"The example above {path.name} draws nothing.")
    plt.savefig(drawn := io.BytesIO(), dpi=110)
    path.parent.mkdir(exist_ok=True)
    palette = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    palette.save(path, optimize=True)


def refresh(page: Path) -> None:
    names: dict[str, object] = {}

    def refreshed(example: re.Match[str]) -> str:
        output = run(example["code"], names)
        if example["picture"]:
            _write_picture(page.parent / example["picture"])
        if example["output"] is None:
            if output:
                raise SystemExit(f"{page.name} has no text block for this output:\n{output}")
            return example[0]
        start, end = (place - example.start() for place in example.span("output"))
        gap = "\n" if example["markdown"] else ""
        return example[0][:start] + gap + output + gap + example[0][end:]

    with scratch_clone():
        page.write_text(EXAMPLE.sub(refreshed, page.read_text("utf-8")), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("pages", nargs="*", type=Path, default=pages())
    plt.switch_backend("Agg")
    for page in parser.parse_args().pages:
        print(page.name, flush=True)
        refresh(page.resolve())


if __name__ == "__main__":
    main()

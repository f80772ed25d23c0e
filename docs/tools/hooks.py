"""What MkDocs does for us beyond its settings.

The README, the changelog, the notebooks and the programs in models/ become pages, without being
run. Links are written for a clone, and are turned into those of the site here. TeX becomes MathML,
which browsers draw with no script.
"""

import base64
import html
import json
import logging
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
log = logging.getLogger("mkdocs.hooks.bayespatial")

LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
TEX = re.compile(r'<(span|div) class="arithmatex">\\([(\[])(.*?)\\[)\]]</\1>', re.S)
COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


def _sources() -> dict[str, str]:
    """Each file outside docs/ that has a page, and the page's place on the site."""
    patterns = ["notebooks/*.ipynb", "models/*.py", "models/data/*/SOURCES.md"]
    paths = [path.relative_to(ROOT) for pattern in patterns for path in ROOT.glob(pattern)]
    places = {path.as_posix(): path.with_suffix(".md").as_posix() for path in paths}
    return {"README.md": "index.md", "CHANGELOG.md": "changelog.md"} | places


def _commonmark(text: str) -> str:
    """Jupyter's Markdown needs no blank line around displayed mathematics, or before a list."""
    text = re.sub(r"\s*(\$\$.+?\$\$)\s*", r"\n\n\1\n\n", text, flags=re.S)
    return re.sub(r"(?m)^((?![-*] |\d+\. |\s).+)\n(?=[-*] |1\. )", r"\1\n\n", text)


def _output(output: dict, picture: str, pictures: dict[str, bytes]) -> str:
    data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
    if "image/png" in data:
        pictures[picture] = base64.b64decode(data["image/png"])
        return f"![The figure that the code above draws]({posixpath.basename(picture)})"
    if "text/markdown" in data:
        return _commonmark(data["text/markdown"])
    if "text/html" in data:
        table = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.S)
        return f'<div class="output">{table}</div>'
    text = COLOUR_CODE.sub("", "".join(output.get("text", data.get("text/plain", ""))))
    kind = "output warning" if output.get("name") == "stderr" else "output"
    return f'<div class="{kind}"><pre>{html.escape(text.rstrip())}</pre></div>' if text else ""


def _notebook(source: str, pictures: dict[str, bytes]) -> str:
    parts = []
    for cell in json.loads((ROOT / source).read_text("utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(
            f"```python\n{text}\n```" if cell["cell_type"] == "code" else _commonmark(text)
        )
        for output in cell.get("outputs", []):
            picture = f"{source.removesuffix('.ipynb')}-{len(parts)}.png"
            parts.append(_output(output, picture, pictures))
    return "\n\n".join([*parts, "---", f"To run this yourself, open `{source}` in a clone."])


def on_files(files, config):
    pictures: dict[str, bytes] = {}
    for source, place in _sources().items():
        text = (ROOT / source).read_text("utf-8")
        if source.endswith(".ipynb"):
            text = _notebook(source, pictures)
        elif source.endswith(".py"):
            text = f"# {source}\n\nRun it in a clone, as `python {source}`.\n\n```python\n{text}```"
        files.append(File.generated(config, place, content=text))
    for place, content in pictures.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    places, here = _sources(), page.file.src_uri
    source = next((source for source in places if places[source] == here), f"docs/{here}")

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        place = places.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(place, posixpath.dirname(here) or ".")

    parts = re.split(r"(?ms)(^```.*?^```)", markdown)
    parts[::2] = [LINK.sub(on_site, prose) for prose in parts[::2]]
    return "".join(parts)


def _mathml(tex: str, display: str) -> str:
    """The converter lacks the environment `aligned`, and leaves no space around a name like log."""
    mathml = convert(tex.replace("{aligned}", "{align*}"), display=display)
    mathml = re.sub(r"<mi>(log|ln|exp|sin|cos)</mi>", r'<mo form="prefix">\1</mo>', mathml)
    return mathml.replace("<mi>&#x02032;", '<mi class="prime">&#x02032;')


def on_page_content(content, page, **_):
    def drawn(match: re.Match[str]) -> str:
        tag, tex = match[1], html.unescape(match[3])
        mathml = _mathml(tex, "block" if match[2] == "[" else "inline")
        if "\\" in mathml or ">&<" in mathml:
            log.warning("%s has TeX that is not understood: %s", page.file.src_uri, tex)
        return f'<{tag} class="maths">{mathml}</{tag}>'

    return TEX.sub(drawn, content)

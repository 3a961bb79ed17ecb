"""MkDocs hooks that let one set of pages serve both the repository and the site."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
# The files from outside docs/, and their places in the site.
OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
} | {
    path.relative_to(ROOT).as_posix(): path.relative_to(ROOT).as_posix()
    for path in [*ROOT.glob("examples/*.py"), *ROOT.glob("notebooks/*.ipynb")]
}


def on_files(files: Files, config: Any) -> Files:
    """Bring those files in."""
    for source, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. Point each at its target's place in the site."""
    place = page.file.src_uri
    source = next((key for key, value in OUTSIDE.items() if value == place), f"docs/{place}")

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        target = OUTSIDE.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(place) or ".")

    return re.sub(r"(?<=\]\()[\w./-]+\.(?:md|png|py|ipynb)(?=[#)])", moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Mathematics becomes MathML, which browsers draw without a script or a network."""

    def drawn(match: re.Match[str]) -> str:
        markup = convert(
            html.unescape(match[2]), display="block" if match[1] == "div" else "inline"
        )
        if "\\" in markup:
            raise PluginError(f"latex2mathml does not know a command in {match[2]}")
        return markup

    return re.sub(r'(?s)<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', drawn, content)

"""MkDocs hooks. The pages are written to be read in a clone, and these make a site of them without a second copy."""

from __future__ import annotations

import posixpath
import re
import runpy
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
LANGUAGES = {".py": "python", ".json": "json"}
OUTSIDE_DOCS = {"README.md": "index.md", "LICENSE": "licence.md", "examples": "examples.md"}
CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|(?<=\]\()(?!\w+:)(?P<path>[^)#\s]+)", re.DOTALL)


def _read(path: str | Path) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def _anchor(example: str) -> str:
    return re.sub(r"[^\w-]", "", example.lower())


def _examples_page() -> str:
    sections = ["# Examples", "These are the files in the folder `examples/` of a clone."]
    for path in sorted((ROOT / "examples").rglob("*"), key=lambda path: (path.suffix != ".py", path.suffix, path)):
        if path.suffix in (*LANGUAGES, ".csv"):
            name = path.relative_to(ROOT / "examples").as_posix()
            sections += [f"## `{name}`", f"```{LANGUAGES.get(path.suffix, 'text')}\n{_read(path).rstrip()}\n```"]
    return "\n\n".join(sections)


def _on_site(path: str) -> str:
    """Where the file with this path in a clone is among the site's sources."""
    if path.startswith("examples/"):
        return f"examples.md#{_anchor(path.removeprefix('examples/'))}"
    return OUTSIDE_DOCS.get(path) or posixpath.relpath(path, "docs")


def _listed(nav: Any) -> set[str]:
    if isinstance(nav, str):
        return {nav}
    return {page for entry in (nav.values() if isinstance(nav, dict) else nav) for page in _listed(entry)}


def on_files(files: Files, config: Any) -> Files:
    """Adds the pages that come from outside docs/. A page that the nav leaves out goes at its end."""
    files.append(File.generated(config, "index.md", content=_read("README.md")))
    files.append(File.generated(config, "licence.md", content=f"# Licence\n\n{_read('LICENSE')}"))
    files.append(File.generated(config, "examples.md", content=_examples_page()))
    if unlisted := sorted({page.src_uri for page in files.documentation_pages()} - _listed(config.nav)):
        config.nav.append({"More": unlisted})
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Turns links that work in a clone into links that work on the site, and fills in the API reference."""
    source = page.file.src_uri
    on_site = posixpath.dirname(source) or "."
    in_clone = "." if source == "index.md" else posixpath.join("docs", on_site)

    def moved(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        return posixpath.relpath(_on_site(posixpath.normpath(posixpath.join(in_clone, match["path"]))), on_site)

    markdown = CODE_OR_LINK.sub(moved, markdown)
    if source == "api.md":
        markdown += runpy.run_path(str(Path(__file__).with_name("api.py")))["directives"]()
    return markdown

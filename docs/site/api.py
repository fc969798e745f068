"""The API reference: which objects mkdocstrings shows, and how it reads this project's plain docstrings."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

ROOT = Path(__file__).resolve().parents[2]
ENTRY = re.compile(r"^(\w+(?:, \w+)*): (.*(?:\n +\S.*)*)\n?", re.MULTILINE)
CODE = re.compile(r"(`[^`]*`|^    .*$)", re.MULTILINE)


def _markdown(text: str) -> str:
    """Prose in which formulas keep their stars, bars and brackets. Code is kept, and pages become links."""
    parts = CODE.split(text)
    parts[::2] = [re.sub(r"[*|\[\]]", r"\\\g<0>", part).replace("<", "&lt;") for part in parts[::2]]
    return re.sub(r"`docs/([\w/-]+\.md)`", r"[\1](\1)", "".join(parts))


def _sentence(text: str) -> str:
    """On one line, and with a capital unless it opens with what may be a symbol."""
    text = _markdown(" ".join(text.split()))
    return text[0].upper() + text[1:] if re.match(r"(a|[a-z]{2,})[ ,.-]", text) else text


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows] if rows else []
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _code(expression: Any) -> str:
    return "" if expression is None else f"`{expression}`"


def _attributes(owner: Any) -> dict[str, Any]:
    """The public fields and properties of a class, inherited ones included."""
    members = owner.all_members.items() if owner.is_class else ()
    return {name: member for name, member in members if member.is_attribute and not name.startswith("_")}


def _attribute_table(owner: Any) -> str:
    """Each is explained by its own docstring, by an entry in that of a class that has it, or by its enum value."""
    meanings = {
        name: meaning
        for kind in [*reversed(owner.mro()), owner]
        for names, meaning in ENTRY.findall(kind.docstring.value if kind.docstring else "")
        for name in names.split(", ")
    }
    rows = []
    for name, member in _attributes(owner).items():
        is_default = member.annotation and "class-attribute" in member.labels and "field(" not in str(member.value)
        declared = _code(member.annotation) + (f" = {_code(member.value)}" if is_default else "")
        label = member.value.strip("'") if isinstance(member.value, str) and not member.annotation else ""
        meaning = member.docstring.value if member.docstring else meanings.get(name, label)
        rows.append([_code(name), declared, _sentence(meaning)])
    return _table(["Attribute", "Type", "Meaning"], rows)


def _rewritten(owner: Any) -> str:
    """The docstring with each run of entries as a table. Those about attributes go into one table at the end."""
    prose, *rest = ENTRY.split(owner.docstring.value + "\n")
    parts, rows, attributes = [_markdown(prose)], [], _attributes(owner)
    for names, meaning, prose in zip(rest[::3], rest[1::3], rest[2::3]):
        if not attributes.keys() >= set(names.split(", ")):
            rows.append([", ".join(map(_code, names.split(", "))), _sentence(meaning)])
        if prose.strip():
            parts += [_table(["Name", "Meaning"], rows), _markdown(prose)]
            rows = []
    parts += [_table(["Name", "Meaning"], rows), _attribute_table(owner) if attributes else ""]
    return "\n\n".join(part.strip("\n") for part in parts if part.strip())


class PlainEntries(griffe.Extension):
    """Turns docstrings with lines of the form "name: meaning" into Markdown, and attributes into tables."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        texts = [(owner, _rewritten(owner)) for owner in _within(pkg) if owner.docstring]
        for owner, text in texts:
            owner.docstring.value = text
        for owner in [owner for owner in _within(pkg) if owner.is_class]:
            for name in [name for name, member in owner.members.items() if member.is_attribute]:
                owner.del_member(name)


def _within(parent: griffe.Object) -> Iterator[griffe.Object]:
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from _within(member)


@functools.cache
def _package() -> Any:
    return griffe.load("loopwright", search_paths=[ROOT])


def _exports(module: Any) -> list[Any]:
    return [member for member in map(module.get_member, map(str, module.exports)) if not member.is_module]


def _handed_out(thing: Any) -> Iterator[Any]:
    """The project's classes that a function returns, or that the public members of a class return or hold."""
    public = [member for name, member in thing.all_members.items() if name[0] != "_"] if thing.is_class else [thing]
    for member in public:
        annotation = getattr(member, "annotation", None)
        for name in annotation.iterate(flat=True) if isinstance(annotation, griffe.Expr) else ():
            if isinstance(name, griffe.ExprName) and name.canonical_path.startswith("loopwright."):
                found = _package()[name.canonical_path.removeprefix("loopwright.")]
                if found.is_class and not found.name.startswith("_"):
                    yield found


def sections() -> dict[str, list[Any]]:
    """Everything that is exported, apart from the catalogue of blocks, and the types that those things hand out."""
    package = _package()
    main = _exports(package)
    errors = [thing for thing in main if thing.canonical_path.startswith("loopwright.errors.")]
    contract = [
        thing
        for thing in _exports(package["blocks"])
        if not (thing.is_class and any(base.name == "Block" for base in thing.mro()))
    ]
    shown = {thing.canonical_path for thing in [*main, *_exports(package["blocks"])]}
    returned: list[Any] = []
    holders = [*main, *_exports(package["blocks"])]
    for holder in holders:
        for thing in _handed_out(holder):
            if thing.canonical_path not in shown:
                shown.add(thing.canonical_path)
                returned.append(thing)
                holders.append(thing)
    return {
        "Classes of `loopwright`": [thing for thing in main if thing.is_class and thing not in errors],
        "Functions of `loopwright`": [thing for thing in main if not thing.is_class],
        "What they return": sorted(returned, key=lambda thing: thing.name),
        "Errors and warnings": errors,
        "Writing blocks: `loopwright.blocks`": contract,
        "Testing blocks: `loopwright.testing`": _exports(package["testing"]),
    }


def _directive(thing: Any, **options: Any) -> str:
    return f"::: {thing.path}\n    options: {json.dumps({'heading_level': 3, **options})}"


def _is_made_by_users(thing: Any) -> bool:
    """Whether to show a constructor: it is exported, and takes nothing private."""
    return thing.is_alias and thing.is_class and not any(p.name.startswith("_") for p in thing.parameters)


def _library() -> Iterator[str]:
    """The documented functions of each plant and study."""
    for _, module in sorted(_package()["library"].modules.items()):
        own = [f for f in module.functions.values() if not f.is_alias and f.docstring and not f.name.startswith("_")]
        if any(function.name in ("plant", "closed_loop") for function in own):
            yield _directive(module, members=[function.name for function in own])


def directives() -> str:
    """The body of the page, for mkdocstrings to expand."""
    lines = []
    for title, things in sections().items():
        lines += [f"## {title}", *(_directive(t, merge_init_into_class=_is_made_by_users(t)) for t in things)]
    return "\n" + "\n\n".join([*lines, "## Plants and studies: `loopwright.library`", *_library()]) + "\n"

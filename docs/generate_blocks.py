"""Writes docs/blocks.md from the blocks' declarations and docstrings. Run it after changing either."""

from __future__ import annotations

import re
import runpy
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from loopwright.blocks.block import Block, as_ports
from loopwright.blocks.contract import Ports
from loopwright.blocks.reference import REQUIRED, Parameter, describe, families

DOCS = Path(__file__).parent
COMMON = [parameter.name for parameter in describe(Block).parameters]

INTRODUCTION = """\
# Block reference

<!-- Written by docs/generate_blocks.py from the blocks' docstrings. Edit those, then run it. -->

Every block is in `loopwright.blocks`. To make one of your own, see [Writing a block](writing-blocks.md).

- `u` is the input and `y` the output. Both are vectors, and most blocks work channel by channel. A number given as a
  parameter or an input then serves every channel.
- Parameters after the `*` in a signature are given by name. So are two that every block has: `sample_time` makes it
  sampled, with that period or, given `"inherit"`, with that of its inputs; `offset` is the time of its first tick.
- Ports are shown as inputs → outputs, with optional inputs in brackets. They are those of a typical block of the
  kind; parameters may add or rename ports.
- A block is constant. `block.replace(k=2)` gives a changed copy, and `diagram.set("name", k=2)` changes it in place.
"""


def _anchor(title: str) -> str:
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


def _markdown(text: str) -> str:
    """Prose in which formulas keep their stars, bars and angle brackets. Code is kept, and pages become links."""
    parts = re.split(r"(`[^`]*`|^    .*$)", text, flags=re.MULTILINE)
    parts[::2] = [re.sub(r"[*|]|<(?=[A-Za-z/])|(?<=\])\(", r"\\\g<0>", part) for part in parts[::2]]
    return re.sub(r"`docs/([\w-]+\.md)`", r"[\1](\1)", "".join(parts))


def _default(value: Any) -> str:
    return repr(value.tolist() if hasattr(value, "tolist") else value).replace("'", '"')


def _signature(name: str, parameters: list[Parameter]) -> str:
    positional, named = (
        [
            p.name if p.default is REQUIRED else f"{p.name}={_default(p.default)}"
            for p in parameters
            if p.keyword_only is k
        ]
        for k in (False, True)
    )
    return f"{name}({', '.join(positional + ['*'] * bool(named) + named)})"


def _ports(ports: Ports) -> str:
    return ", ".join(f"[`{p.name}`]" if p.optional else f"`{p.name}`" for p in as_ports(ports)) or "none"


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _meaning(parameter: Parameter, annotation: Any) -> str:
    """The docstring's words, and the words that the parameter takes unless those name them all."""
    choices = [f'"{choice}"' for choice in _choices(annotation)]
    if all(choice in parameter.meaning for choice in choices):
        return _markdown(parameter.meaning)
    return f"{_markdown(parameter.meaning)} Choices: {', '.join(f'`{choice}`' for choice in choices)}."


def _entry(kind: type[Block], example: Block) -> list[str]:
    equation, text, parameters = describe(kind)
    own = [parameter for parameter in parameters if parameter.name not in COMMON]
    is_formula = re.search(r" = |^minimi[sz]e ", equation)
    paragraphs = [
        f"### {kind.__name__}",
        f"```text\n{equation}\n```" if is_formula else _markdown(equation),
        _markdown(text),
        f"`{_signature(kind.__name__, own)}`",
        f"Ports: {_ports(example.input_ports)} → {_ports(example.output_ports)}",
    ]
    if own:
        annotations = get_type_hints(kind)
        rows = [f"| `{p.name}` | {_meaning(p, annotations[p.name])} |" for p in own]
        paragraphs.append("\n".join(["| Parameter | Meaning |", "|---|---|", *rows]))
    return [paragraph for paragraph in paragraphs if paragraph]


def page() -> str:
    examples = runpy.run_path(str(DOCS.parent / "tests" / "blocks" / "examples.py"))["EXAMPLES"]
    first = {type(example.block): example.block for example in reversed(examples)}
    contents, body = ["| Family | Blocks |", "|---|---|"], []
    for title, kinds in families().items():
        links = ", ".join(f"[{kind.__name__}](#{_anchor(kind.__name__)})" for kind in kinds)
        contents.append(f"| {title} | {links} |")
        body += [f"## {title}", *(paragraph for kind in kinds for paragraph in _entry(kind, first[kind]))]
    return "\n\n".join([INTRODUCTION.rstrip(), "\n".join(contents), *body]) + "\n"


if __name__ == "__main__":
    (DOCS / "blocks.md").write_text(page(), encoding="utf-8")

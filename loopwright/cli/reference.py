"""`loopwright blocks` and `loopwright schema`: what a file can contain."""

from __future__ import annotations

import json
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.blocks import reference
from loopwright.blocks.block import Block, as_ports
from loopwright.cli import options
from loopwright.cli.console import say, say_table
from loopwright.errors import DiagramError
from loopwright.formats.json import registry
from loopwright.formats.writing import replacing

WIDTH = 100


def blocks(
    name: Annotated[str | None, typer.Argument(metavar="[TYPE]", help="A type of block to explain.")] = None,
) -> None:
    """List the types of blocks, or explain one."""
    kinds = registry.block_types()
    if name is not None:
        name = next((known for known in kinds if known.lower() == name.lower()), name)
        _explain(name, kinds.get(name) or registry.find_type(name))
        return
    families = {title: {kind.__name__: kind for kind in members} for title, members in reference.families().items()}
    families["From other packages"] = {name: kind for name, kind in kinds.items() if name not in registry.catalogue()}
    for title, members in families.items():
        if members:
            say(title)
            say_table([[f"{name:22}", _gist(kind)] for name, kind in members.items()])
            say()
    say("For the parameters of one: loopwright blocks TYPE")


def _gist(kind: type[Block]) -> str:
    return textwrap.shorten(reference.describe(kind).equation, WIDTH - 26, placeholder=" ...")


def _explain(name: str, kind: Any) -> None:
    equation, text, parameters = reference.describe(kind)
    say(f"{name}\n\n{textwrap.indent(equation, '  ')}\n")
    if text:
        say(f"{text}\n")
    say("Parameters")
    for parameter in parameters:
        default = (
            "(required)"
            if parameter.default is reference.REQUIRED
            else f"= {json.dumps(parameter.default, default=repr)}"
        )
        say(f"  {parameter.name} {default}".replace("-Infinity", '"-inf"').replace("Infinity", '"inf"'))
        say(textwrap.fill(parameter.meaning, WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6))
    try:
        block = kind()
    except DiagramError:  # its ports depend on parameters that have no defaults
        return
    say("\nPorts, with the defaults")
    for side, ports in (("inputs", block.input_ports), ("outputs", block.output_ports)):
        say(f"  {side}: {', '.join(port.name + ' (optional)' * port.optional for port in as_ports(ports)) or 'none'}")


def schema(
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A .json file; by default standard output.")] = None,
) -> None:
    """Write the JSON Schema of diagram files, for editors."""
    from loopwright.formats.json import schema as generator

    options.check_output(out, "--out", "-", ".json")
    text = json.dumps(generator.schema(), indent=1)
    if out in (None, options.STANDARD_OUTPUT):
        say(text)
    elif out:
        with replacing(out) as temporary:
            temporary.write_text(f"{text}\n", encoding="utf-8")
        say(f"Wrote {out}")

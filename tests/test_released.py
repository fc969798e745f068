"""A program written for a release keeps working: its names, arguments and flags are held in released.json.

At a release, run this file to add what has become public. Nothing is ever taken out.
"""

import dataclasses
import functools
import importlib
import inspect
import json
from pathlib import Path

import pytest
import typer.main

from loopwright.cli import app

RECORD = Path(__file__).with_name("released.json")
STUDIES = ("exothermic_cstr", "infinite_horizon", "newton_control", "two_reactor", "two_reactor_plant", "van_de_vusse")
MODULES = (
    *("loopwright", "loopwright.blocks", "loopwright.testing", "loopwright.diagrams.report"),
    *(f"loopwright.library.{name}" for name in ("studies", *STUDIES)),
)
ALSO_SHOWN = ("loopwright.blocks.parameters:Vector", "loopwright.blocks.parameters:Matrix")
PROTOCOLS = ("__getitem__", "__contains__", "__iter__", "__len__")


def arguments(thing):
    """Those that may be given by position, in order, and the default of each that may be given by name."""
    if inspect.isclass(thing) and dataclasses.is_dataclass(thing):
        fields = [f for f in dataclasses.fields(thing) if f.init]
        given = [
            (f.name, not f.kw_only, True, f.default if f.default_factory is dataclasses.MISSING else ...)
            for f in fields
        ]
    elif inspect.isfunction(thing) or (inspect.isclass(thing) and inspect.isfunction(thing.__init__)):
        given = [
            (
                f"{'*' * (p.kind is p.VAR_POSITIONAL) + '**' * (p.kind is p.VAR_KEYWORD)}{p.name}",
                p.kind <= p.POSITIONAL_OR_KEYWORD,
                p.kind is not p.POSITIONAL_ONLY,
                p.default,
            )
            for p in inspect.signature(thing).parameters.values()
        ]
    else:
        return {}

    def shown(name, default):
        if name.startswith("*") or not (default is dataclasses.MISSING or default is inspect.Parameter.empty):
            return repr(default) if isinstance(default, str | int | float | None) else "optional"
        return "required"

    return {
        "positional": [name if by_name else "" for name, by_position, by_name, _ in given if by_position],
        "named": {name: shown(name, default) for name, _, by_name, default in given if by_name},
    }


def members(kind):
    """The public attributes of a class. Those that every block inherits are listed once, with `Block`."""
    from loopwright.blocks import Block

    ours = [base for base in kind.__mro__ if base.__module__.startswith("loopwright")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_") or name in PROTOCOLS}
    if dataclasses.is_dataclass(kind):
        names -= {field.name for field in dataclasses.fields(kind)}
    return sorted(names - set(dir(Block) if issubclass(kind, Block) and kind is not Block else ()))


def public_names():
    yield from ALSO_SHOWN
    for path in MODULES:
        module = importlib.import_module(path)
        own = [
            n for n, v in vars(module).items() if n[0] != "_" and (n.isupper() or getattr(v, "__module__", "") == path)
        ]
        for name in getattr(module, "__all__", own):
            yield f"{path}:{name}"
            if inspect.isclass(kind := getattr(module, name)):
                yield from (f"{path}:{name}.{member}" for member in members(kind))


def found(name):
    module, _, attributes = name.partition(":")
    return functools.reduce(getattr, attributes.split("."), importlib.import_module(module))


def commands():
    group = typer.main.get_command(app)
    return {
        name: [flag for parameter in command.params for flag in parameter.opts]
        for name, command in {"": group, **group.commands}.items()
    }


RELEASED = json.loads(RECORD.read_text(encoding="utf-8"))


@pytest.mark.parametrize("module", sorted({name.partition(":")[0] for name in RELEASED["names"]}))
def test_released_names_take_their_released_arguments(module):
    for name, old in RELEASED["names"].items():
        if name.partition(":")[0] == module and (new := arguments(found(name)) or old) != old and old:
            assert new["positional"][: len(old["positional"])] == old["positional"], name
            for argument, default in old["named"].items():
                assert argument in new["named"], f"{name} has lost {argument}"
                assert default in ("required", new["named"][argument]), f"{name} has another default for {argument}"
            required = {argument for argument, default in new["named"].items() if default == "required"}
            assert required <= old["named"].keys(), f"{name} requires more"


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_released_commands_take_their_released_flags(command):
    assert set(RELEASED["commands"][command]) <= set(commands()[command])


if __name__ == "__main__":
    names = RELEASED["names"] | {name: arguments(found(name)) for name in public_names()}
    parts = {"names": names, "commands": RELEASED["commands"] | commands()}
    lines = {
        title: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for title, part in parts.items()
    }
    RECORD.write_text(
        "{" + ",\n".join(f'"{title}": {{\n{text}\n}}' for title, text in lines.items()) + "}\n", encoding="utf-8"
    )

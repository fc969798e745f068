import runpy
from dataclasses import KW_ONLY
from pathlib import Path
from typing import get_args, get_type_hints

from loopwright import blocks as b
from loopwright.blocks.reference import REQUIRED, Parameter, catalogue, describe, families

DOCS = Path(__file__).parents[2] / "docs"


class Valve(b.Block):
    """q = cv sqrt(dp)

    Note: this line is prose.

    cv: the flow at a unit drop,
        fully open.
    low, high: the travel.
    """

    cv: float
    _: KW_ONLY
    low: float = 0.0
    high: float = 1.0
    secret: int = 0


def test_a_docstring_is_taken_apart():
    equation, text, parameters = describe(Valve)
    assert (equation, text) == ("q = cv sqrt(dp)", "Note: this line is prose.")
    assert parameters[0] == Parameter("cv", "the flow at a unit drop, fully open.", REQUIRED, False)
    meanings = {parameter.name: parameter.meaning for parameter in parameters}
    assert (meanings["low"], meanings["high"], meanings["secret"]) == ("the travel.", "the travel.", "")
    assert meanings["offset"] == "the time of the first tick."


def test_each_block_is_in_one_family():
    assert sorted(kind.__name__ for kinds in families().values() for kind in kinds) == sorted(catalogue())
    assert b.Sine in families()["Sources"]


def test_the_reference_page_lists_the_choices_of_a_parameter():
    page = runpy.run_path(str(DOCS / "generate_blocks.py"))["page"]()
    for kind, name in [(b.Math, "function"), (b.Compare, "operator"), (b.Chirp, "sweep"), (b.PID, "filter_method")]:
        row = page.partition(f"### {kind.__name__}\n")[2].partition(f"| `{name}` |")[2].partition("\n")[0]
        choices = get_args(get_type_hints(kind)[name])
        assert len(choices) > 1 and [choice for choice in choices if f'"{choice}"' not in row] == []


def test_the_reference_page_is_current():
    page = runpy.run_path(str(DOCS / "generate_blocks.py"))["page"]()
    assert (DOCS / "blocks.md").read_text(encoding="utf-8") == page, "Run `python docs/generate_blocks.py`."

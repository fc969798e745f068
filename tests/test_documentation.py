"""Every Python example in the README and the docs prints what its page shows, and every link leads somewhere.

The python blocks of a page run in order and share their names. A block that prints is followed by a text block that
holds its output. Words and whole numbers must match exactly. A decimal may be off by one in the last digit shown, since
platforms round differently, so an example prints only digits that mean something. A script in examples/ shows its
output in the same way, at the end of its docstring.

To write the outputs of new or changed examples into their files:

    python tests/test_documentation.py docs/mpc.md examples/tune_pid.py

Then read the difference. An output is evidence only if it agrees with a closed form, a setpoint or a bound on the page.
"""

import contextlib
import io
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
import textwrap
from decimal import Decimal
from pathlib import Path

import matplotlib
import pytest

import loopwright as lw

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?", re.DOTALL | re.MULTILINE)
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
DOCSTRING = re.compile(r'"""(?P<about>.*?)\s*(?:It prints:\n(?P<shown>.*?))?"""', re.DOTALL)
TOKEN = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)|(\S)")


def relative(path):
    return path.relative_to(ROOT).as_posix()


def examples_of(page):
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def run_examples(page, folder):
    """Each example of the page with its line number and what it prints, run in the empty folder."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    names = {"__name__": "__main__"}
    outputs = []
    for example in examples_of(page):
        line = example.string.count("\n", 0, example.start("code"))
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile("\n" * line + example["code"], page, "exec"), names)
        outputs.append((example, line, printed.getvalue()))
    return outputs


def same_number(first, second):
    first, second = Decimal(first), Decimal(second)
    place = min(first.as_tuple().exponent, second.as_tuple().exponent)
    return abs(first - second) <= (Decimal(1).scaleb(place) if place < 0 else 0)


def same_output(shown, printed):
    first, second = TOKEN.findall(shown), TOKEN.findall(printed)
    return len(first) == len(second) and all(
        same_number(one[0], other[0]) if one[0] and other[0] else one == other for one, other in zip(first, second)
    )


def refresh(page):
    """Rewrites the outputs that differ, and leaves the others as they are."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = run_examples(page, Path(folder))
    for example, _, printed in reversed(outputs):
        if not same_output(example["shown"] or "", printed):
            lines = "".join(line.rstrip() + "\n" for line in printed.splitlines())
            output = f"\n```text\n{lines}```\n" if printed.strip() else ""
            text = f"{text[: example.end('code')]}```\n{output}{text[example.end() :]}"
    page.write_text(text, encoding="utf-8", newline="\n")


def run_script(script, folder):
    """The script's docstring, and what the script prints."""
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(script), run_name="__main__")
    return DOCSTRING.match(script.read_text(encoding="utf-8")), printed.getvalue()


def refresh_script(script):
    with tempfile.TemporaryDirectory() as folder:
        docstring, printed = run_script(script, folder)
    if not same_output(docstring["shown"] or "", printed):
        new = f'"""{docstring["about"]}\n\nIt prints:\n\n{textwrap.indent(printed, "    ")}"""'
        script.write_text(new + docstring.string[docstring.end() :], encoding="utf-8", newline="\n")


@pytest.mark.parametrize("page", [page for page in PAGES if examples_of(page)], ids=relative)
def test_the_examples_of_a_page_print_what_it_shows(page, tmp_path):
    wrong = [
        f"{relative(page)}:{line} shows\n{example['shown'] or ''}but prints\n{printed}"
        for example, line, printed in run_examples(page, tmp_path)
        if not same_output(example["shown"] or "", printed)
    ]
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("level 1.250 m", "level 1.251 m", True),
        ("level 1.250 m", "level 1.252 m", False),
        ("[0.  0.5]", "[-0.   0.5]", True),
        ("[1. 2.]", "[1. 3.]", False),
        ("1.0", "1.04", False),
        ("0.500", "-0.500", False),
        ("1.79e-02", "1.79e-03", False),
        ("3 events", "4 events", False),
        ("optimal", "failed", False),
        ("", "1", False),
    ],
)
def test_outputs_are_compared_to_the_digits_shown(shown, printed, same):
    assert same_output(shown, printed) == same


def test_refreshing_adds_mends_and_removes_outputs(tmp_path):
    def page_with(*outputs):
        codes = ("x = 2\nprint(x)", "print(x + 1)", "x = 0")
        blocks = [f"\n```text\n{output}\n```\n" if output else "" for output in outputs]
        return "".join(f"Prose.\n\n```python\n{code}\n```\n{block}\n" for code, block in zip(codes, blocks))

    page = tmp_path / "page.md"
    page.write_text(page_with(None, "7", "stale"))
    refresh(page)
    assert page.read_text() == page_with("2", "3", None)


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", SCRIPTS, ids=relative)
def test_an_example_script_prints_what_its_docstring_shows(script, tmp_path):
    docstring, printed = run_script(script, tmp_path)
    assert printed or any(tmp_path.iterdir())
    assert same_output(docstring["shown"] or "", printed), f"{relative(script)} prints\n{printed}"


def test_the_architecture_names_every_folder_and_only_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = [path.parent.name for path in (ROOT / "loopwright").glob("*/__init__.py")]
    assert [folder for folder in folders if f"| `{folder}/` |" not in page] == []
    files = [relative(path) for top in ("loopwright", "tests", "docs") for path in (ROOT / top).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page)
    assert [name for name in named if not any(f"/{file}".endswith(f"/{name}") for file in files)] == []


def test_the_site_builds_with_the_whole_api_and_nothing_from_the_network(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, errors="replace")
    assert built.returncode == 0, built.stderr
    pages = {path.name: path.read_text(encoding="utf-8") for path in tmp_path.glob("*.html")}
    assert [name for name, html in pages.items() if re.search(r'<(script|link|img)[^>]*="(https?:)?//', html)] == []
    assert 'href="licence.html"' in pages["index.html"] and 'href="examples.html"' in pages["file-format.html"]

    public = [name for name in lw.__all__ if name not in ("blocks", "testing")]
    public += [f"testing.{name}" for name in lw.testing.__all__]
    public += ["blocks.State", "diagrams.linearization.Linearization", "library.van_de_vusse.plant"]
    attributes = ["operating_point", "notes", "python_blocks", "rtol", "side"]
    for kind in (lw.Diagram, lw.Result, lw.OperatingPoint, lw.Simulation, lw.Sweep):
        members = [name for name in dir(kind) if not name.startswith("_")]
        public += [f"{kind.__name__}.{name}" for name in members if callable(getattr(kind, name))]
        attributes += [name for name in members if not callable(getattr(kind, name))]
    assert [name for name in public if f'id="loopwright.{name}"' not in pages["api.html"]] == []
    assert [name for name in attributes if f"<td><code>{name}</code></td>" not in pages["api.html"]] == []


if __name__ == "__main__":
    matplotlib.use("Agg")
    for path in map(Path, sys.argv[1:] or [*PAGES, *SCRIPTS]):
        (refresh_script if path.suffix == ".py" else refresh)(path.resolve())

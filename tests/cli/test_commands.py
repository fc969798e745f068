import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from typer.testing import CliRunner

import loopwright as lw
from loopwright.cli import app
from loopwright.formats.json.registry import catalogue

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def command(tmp_path, monkeypatch):
    for path in EXAMPLES.glob("*.json"):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)

    def invoke(line, code=0):
        outcome = CliRunner().invoke(app, line.split())
        assert outcome.exit_code == code, outcome.output
        assert "Traceback" not in outcome.output
        return outcome

    return invoke


def write(name, blocks, wires=(), **settings):
    Path(name).write_text(json.dumps({"format": 1, "blocks": blocks, "wires": wires, "settings": settings}))


def table(text):
    return np.loadtxt(text.splitlines(), delimiter=",", skiprows=1)


def test_version(command):
    assert command("--version").stdout == f"loopwright {lw.__version__}\n"


@pytest.mark.parametrize("name", [c.name or c.callback.__name__ for c in app.registered_commands])
def test_each_command_has_help_and_is_in_the_manual(command, name):
    manual = "".join(path.read_text("utf-8") for path in (EXAMPLES.parent / "docs").glob("*.md"))
    words = command(f"{name} --help").stdout.split()
    assert f"loopwright {name}" in manual
    assert [word for word in words if word.startswith("--") and word.strip(".,;") not in manual] == []


@pytest.mark.parametrize(
    ("options", "rate"),
    [("", 1.5), ("--set Kc=4", 3), ("--set controller.kp=2*Kc --set controller.ki=2 --solver stiff", 3)],
)
def test_run_writes_clean_csv_to_standard_output(command, options, rate):
    outcome = command(f"run pi_loop.json {options} --stop 2.05 --record-step 0.1 --signal y --out -")
    t, y = table(outcome.stdout).T
    assert t.tolist() == [*(k / 10 for k in range(21)), 2.05]
    np.testing.assert_allclose(y, 1 - np.exp(-rate * np.maximum(t - 1, 0)), atol=1e-6)
    assert outcome.stderr == ""


@pytest.mark.parametrize(
    ("times", "stop", "expected"), [([0, 1, 2], 3.5, [0, 1, 2, 3, 3.5]), ([1, 2, 5], 3, [1, 2, 3])]
)
def test_the_files_times_follow_a_new_stop_time(command, times, stop, expected):
    write("d.json", {"clock": {"type": "Clock"}}, times=times)
    assert table(command(f"run d.json --stop {stop} --out -").stdout)[:, 0].tolist() == expected


def test_run_writes_every_kind_of_file(command):
    command("run --plot pi_loop.json --out a/r.csv --out r.npz --out r.mat --report r.html")
    y = lw.Result.from_npz("r.npz")["y"]
    np.testing.assert_array_equal([loadmat("r.mat")["y"][:, 0], table(Path("a/r.csv").read_text())[:, -1]], [y, y])
    assert Path("pi_loop-plot.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in Path("r.html").read_text("utf-8")


def test_a_failed_run_exits_with_1_and_keeps_the_old_and_the_partial_result(command):
    write("d.json", {"root": {"type": "Function", "fn": "sqrt(1 - t)"}}, stop=2)
    Path("r.csv").write_text("old")
    assert "root" in command("run d.json --out r.csv", 1).stderr
    t, y = table(Path("r.partial.csv").read_text()).T
    np.testing.assert_allclose(y[t <= 1], np.sqrt(1 - t[t <= 1]))
    assert Path("r.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.json", "absent.json: it cannot be read"),
        ("run pi_loop.json --set Kcc=1", "Did you mean 'Kc'"),
        ("run pi_loop.json --set Kc", "NAME=VALUE"),
        ("run pi_loop.json --set Kc=1,5", "decimal point"),
        ("run pi_loop.json --solver rk99", "'rk45'"),
        ("run pi_loop.json --stop nan", "finite"),
        ("run pi_loop.json --stop soon", "--stop"),
        ("run pi_loop.json --record-step 0", "greater than 0"),
        ("run pi_loop.json --signal yy", "Did you mean 'y'"),
        ("run pi_loop.json --out r.xlsx", ".csv, .npz, .mat"),
        ("run pi_loop.json --out pi_loop.json/r.csv", "cannot be written"),
        ("run pi_loop.json --variables v.mat", "for Simulink"),
        ("draw pi_loop.json --subsystem plant", "not a subsystem"),
        ("trim pi_loop.json --target y=1 --free plant", "plant"),
        ("blocks Gian", "Did you mean 'Gain'"),
    ],
)
def test_bad_input_exits_with_2(command, line, message):
    outcome = command(line, 2)
    assert message in outcome.stderr and outcome.stdout == ""


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (ZeroDivisionError, 70)])
def test_other_endings_have_their_own_codes(command, monkeypatch, error, code):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(lw.Diagram, "simulate", fail)
    assert command("run pi_loop.json", code).stderr.startswith("error: ")


def test_names_stay_text_and_warnings_are_lines(command):
    Path("d.json").write_bytes(
        '{"format": 1, "name": "[bold]é\\u001b(2J", "blocks": {"c": {"type": "Clock"}}}'.encode("cp1252")
    )
    outcome = command("run d.json --stop 1")
    assert outcome.stdout.startswith("[bold]é\\x1b(2J: t = 0 to 1")
    assert outcome.stderr.startswith("warning: d.json is not Unicode") and outcome.stderr.count("\n") == 1


def test_check_goes_through_all_files(command):
    write("loose.json", {"g": {"type": "Gain", "k": 1}})
    write("shape.json", {"c": {"type": "Constant"}, "x": {"type": "ODE", "rhs": "x' = u[1]", "x0": 0}}, ["c -> x"])
    outcome = command("check loose.json pi_loop.json shape.json", 2)
    assert outcome.stdout.startswith("pi_loop.json: ok; 5 blocks")
    assert "loose.json: g.in has no wire" in outcome.stderr and "shape.json: x has a fault" in outcome.stderr


def test_draw(command):
    command("draw pi_loop.json")
    assert "<svg" in Path("pi_loop.svg").read_text("utf-8")


def test_trim(command):
    point = json.loads(command("trim stirred_reactor.json --target reactor.T=350 --free coolant --out -").stdout)
    k = 7.2e10 * np.exp(-8750 / 350)
    assert point["states"]["reactor"] == pytest.approx([1 / (1 + k), 350])
    assert point["inputs"]["coolant"] == pytest.approx(350 - 100 * k / (1 + k))


def test_trim_within_bounds(command):
    write("roots.json", {"x": {"type": "ODE", "rhs": "x' = 4 - x^2", "x0": 1}})
    assert json.loads(command("trim roots.json --min x=-5 --max x=0 --out -").stdout)["states"]["x"] == pytest.approx(
        -2
    )


def test_a_linear_model_can_be_pasted_into_a_block(command):
    line = "linearize pi_loop.json --input setpoint --at 2"
    assert "poles: -0.5, -1.5" in command(f"{line} --out m.mat").stdout
    write(
        "d.json",
        {"u": {"type": "Inport"}, "m": {"type": "LTI", "system": json.loads(command(f"{line} --out -").stdout)}},
        ["u -> m"],
    )
    model = json.loads(command("linearize d.json --output m --out -").stdout)
    assert (np.array(model["C"]) @ np.linalg.solve(-np.array(model["A"]), model["B"])).item() == pytest.approx(1)
    assert np.trace(loadmat("m.mat")["A"]) == pytest.approx(-2)


def test_blocks_lists_and_explains_the_catalogue(command):
    assert set(catalogue()) <= set(command("blocks").stdout.split())
    assert all("Parameters" in command(f"blocks {name.lower()}").stdout for name in catalogue())


def test_schema(command):
    assert json.loads(command("schema").stdout)["$defs"]["Saturation"]["properties"]["upper"]["description"]


@pytest.mark.parametrize(
    "line",
    [
        "trim m.json --out m.json",
        "trim m.json --out new/../m.json",
        "linearize m.json --out hard.json",
        "run m.json --out other.csv --out data.csv",
        "run m.json --out last.csv",
        "run m.json --plot hard.png",
        "run m.json --report hard.html",
        "draw m.json --out hard.png",
        "sweep m.json --cases cases.csv --out ./cases.csv",
        "sweep m.json --vary k.k=1,2 --out data.csv",
    ],
)
def test_no_output_replaces_a_file_that_is_read(command, line):
    for name in ("data.csv", "last.partial.csv"):
        Path(name).write_text("t,u\n0,1\n1,2\n")
    Path("cases.csv").write_text("k.k\n1\n")
    series = {"u": {"type": "TimeSeries", "file": "data.csv"}, "v": {"type": "TimeSeries", "file": "last.partial.csv"}}
    write("m.json", series | {"k": {"type": "Gain"}}, ["u -> k"], stop=1)
    for suffix in ("json", "png", "html"):
        Path(f"hard.{suffix}").hardlink_to("m.json")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "would be overwritten" in command(line, 2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_verify_says_when_a_signal_cannot_be_trusted(command):
    write("m.json", {"x": {"type": "ODE", "rhs": "x' = -x", "x0": 1}}, stop=5)
    good = command("run m.json --verify")
    assert "digits" in good.stdout
    assert "cannot be trusted" not in good.output
    bad = command("run m.json --verify --solver euler --step 0.5 --out -")
    assert "warning: x cannot be trusted from t = 0.5 on." in bad.stderr
    assert table(bad.stdout)[1] == pytest.approx([0.5, 0.5])


def test_the_summary_gives_the_share_of_the_time_spent_in_python(command):
    function = {"type": "Function", "fn": {"import": "statistics:fmean"}, "compile": False}
    write("m.json", {"u": {"type": "Constant", "value": [1, 3]}, "mean": function}, ["u -> mean"], stop=1)
    assert re.search(r"mean ran in Python, for \d+% of the time: compile=False", command("run m.json --trusted").stdout)


def test_the_summary_shows_a_subsystems_output_and_no_plans(command, wired):
    lag = lw.blocks.FirstOrderPlusDeadTime(1, 2)
    plant = wired({"q": lw.blocks.Inport(), "lag": lag, "h": lw.blocks.Outport()}, "q lag h")
    blocks = {"mpc": lw.blocks.LinearMPC(lag, 30, sample_time=1), "plant": plant}
    wired(blocks, "mpc.u plant mpc.x", stop=3).save("loop.json")
    rows = command("run loop.json").stdout.splitlines()[2:]
    assert [row.split()[0] for row in rows if row.startswith(" ")] == ["mpc.u", "mpc.status", "plant"]

import codecs
import csv
import os

import numpy as np
import pandas
import pytest
from scipy.io import loadmat

import loopwright as lw
from loopwright import blocks as b
from loopwright.formats.writing import replacing, write_table

NAMES = ["t", "file", "=1+1", "a;=b", "end"]


@pytest.fixture(scope="module")
def result(wired):
    ball = b.ODE("h' = v; v' = -2", [1, 0], units=("m", "m/s"), crossing="h", direction="falling", reset="v' = -v")
    return wired({name: b.Constant(k) for k, name in enumerate(NAMES)} | {"the ball": ball}).simulate(1.5)


def test_csv_keeps_names_as_text_and_numbers_exact(result, tmp_path):
    result.to_csv(tmp_path / "r.csv")
    heading, *rows = csv.reader((tmp_path / "r.csv").read_text().splitlines())
    assert heading == ["t", "t.out", "file", "'=1+1", "a;'=b", "end", "the ball[h]", "the ball[v]"]
    np.testing.assert_array_equal(np.array(rows, dtype=float)[:, -2:], result["the ball"])


def test_a_csv_result_can_be_played_back(result, tmp_path):
    result.to_csv(tmp_path / "r.csv")
    series = b.TimeSeries.read(tmp_path / "r.csv", columns="the ball[v]")
    np.testing.assert_array_equal([series.times, series.values], [result.t, result["v"]])


@pytest.mark.parametrize(("name", "mark"), [("theta", b""), ("θ in °C", codecs.BOM_UTF8), ("温度", codecs.BOM_UTF8)])
def test_a_csv_file_tells_excel_that_it_is_utf8_unless_it_is_ascii(wired, tmp_path, name, mark):
    d, path = wired({name: b.Constant(2.5)}), tmp_path / "r.csv"
    d.simulate(times=[0, 1]).to_csv(path)
    assert path.read_bytes() == mark + f"t,{name}\n0.0,2.5\n1.0,2.5\n".encode()
    assert list(pandas.read_csv(path)) == ["t", name]
    assert b.TimeSeries.read(path, columns=name).times.tolist() == [0, 1]

    d.sweep({f"{name}.value": [3.0]}, {"last": lambda result: result[name][-1]}, stop=1, workers=1).to_csv(path)
    assert path.read_bytes().startswith(mark + f"case,{name}.value,last".encode())
    assert pandas.read_csv(path).loc[0, ["case", "last"]].tolist() == [0, 3]


def test_a_cell_that_is_not_ascii_also_marks_the_file(tmp_path):
    write_table([["case", "note"], [1, "T ≤ 325"]], tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes() == codecs.BOM_UTF8 + "case,note\n1,T ≤ 325\n".encode()


def test_npz_holds_the_whole_result(result, tmp_path):
    result.to_npz(tmp_path / "r.npz")
    again = lw.Result.from_npz(tmp_path / "r.npz")
    assert (again.name, again.signals, again.stats, again.events) == (
        result.name,
        result.signals,
        result.stats,
        result.events,
    )
    assert again.channels("the ball") == ("h", "v")
    with np.load(tmp_path / "r.npz", allow_pickle=False) as arrays:
        np.testing.assert_array_equal([arrays["t"], arrays["the ball"][:, 0]], [result.t, again["the ball.h"]])
    for name in result:
        np.testing.assert_array_equal(again[name], result[name])


def test_npz_keeps_linearizations(wired, tmp_path):
    blocks = {"u": b.Inport(), "x": b.ODE("x' = u - 3*x", 0), "y": b.Outport(), "snap": b.TimeBasedLinearizer([1])}
    result = wired(blocks, "u x y").simulate(1)
    result.to_npz(tmp_path / "r.npz")
    (model,) = lw.Result.from_npz(tmp_path / "r.npz").linearizations
    assert (model.A.tolist(), model.input_labels) == ([[-3]], ["u"])


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "pickled.npz", **{".about": np.array([{}], dtype=object)})
    (tmp_path / "text.npz").write_text("t,y")
    for name in ("pickled.npz", "text.npz", "absent.npz"):
        with pytest.raises(lw.DiagramError, match=name):
            lw.Result.from_npz(tmp_path / name)


def test_mat_has_valid_names_and_a_key_to_them(result, tmp_path):
    result.to_mat(tmp_path / "r.mat")
    variables = loadmat(tmp_path / "r.mat", simplify_cells=True)
    assert variables["signal_names"][:, 0].tolist() == ["t_out", "file", "x1_1", "a_b", "xend", "the_ball"]
    np.testing.assert_array_equal(variables["the_ball"], result["the ball"])


def test_pandas_has_time_as_its_index(result):
    pytest.importorskip("pandas")
    frame = result.to_pandas({"height": "h"})
    np.testing.assert_array_equal([frame.index, frame["height"]], [result.t, result["h"]])


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "kept.txt").write_text("old")
    with pytest.raises(OSError, match=r"kept\.txt"), replacing(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["kept.txt"])

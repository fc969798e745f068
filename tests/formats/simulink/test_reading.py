"""Encodings, and files that are damaged or too large."""

import contextlib
import io
import struct
import warnings
import zipfile
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from loopwright import DiagramError
from loopwright.formats.simulink import load_model
from loopwright.formats.simulink.reading.sections import Damaged
from loopwright.formats.simulink.reading.workspace import read_mat_file
from loopwright.formats.simulink.translation.registry import TRANSLATORS

INNER = {"in": {"type": "Inport"}, "k": {"type": "Gain", "Gain": "k"}, "out": {"type": "Outport"}}
BLOCKS = {
    "r": {"type": "Step", "Time": "T", "Position": "[1, 2, 3, 4]"},
    "sub": {"type": "SubSystem", "blocks": INNER, "lines": ["in k out"], "mask": {"k": "2*T"}},
    "f": {"script": "function y = f(u)\nif u > 0, y = u; else, y = 0; end"},
    "goto": {"type": "Goto"},
    "from": {"type": "From"},
    "z": {"type": "UnitDelay"},
}
MODEL = BLOCKS, "r sub f goto", "from z"


@pytest.mark.parametrize(
    ("name", "encoding", "declared"),
    [
        ("Verstärker €", "cp1252", "windows-1252"),
        ("Verstärker €", "cp1252", None),
        ("Усилитель", "cp1251", "windows-1251"),
        ("表示ソ", "cp932", "Shift_JIS"),  # in which the second byte of a character may be a backslash
        ("增益", "gbk", "GBK"),
        ("增益", "utf-8", "UTF-8"),
        ("增益", "utf-8-sig", None),
        ("增益", "utf-16", None),
    ],
)
def test_encodings(imported, name, encoding, declared):
    saved = {"SavedCharacterEncoding": declared} if declared else {}
    for layout in ("mdl", "R2012b"):
        assert list(imported({name: {"type": "Clock"}}, layout=layout, encoding=encoding, **saved).blocks) == [name]


def archive(**parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
        for name, content in parts.items():
            zipped.writestr(f"simulink/{name.replace('__', '/')}.xml", content)
    return file.getvalue()


def document(system):
    return f"<ModelInformation><Model>{system}</Model></ModelInformation>"


SUBSYSTEM = '<System><Block BlockType="SubSystem" Name="a">'
TO_ITSELF = '<System Ref="s"/>'
DAMAGED = {
    "holds no Simulink model": lambda: b"",
    "neither an .slx archive nor .mdl text": lambda: b"\x89PNG\r\n",
    "cut short": lambda: b"Model {\n  System {\n",
    "quotes on line 2": lambda: b'Model {\n  Name "a\n}\n',
    "zip archive is damaged": lambda: archive(blockdiagram="<a/>")[:-30],
    "without the part": lambda: archive(other="<a/>"),
    "not well-formed": lambda: archive(blockdiagram="<a><b></a>"),
    "declares a document type": lambda: archive(blockdiagram='<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'),
    "more than 100 MB": lambda: archive(blockdiagram=bytes(100_000_001)),
    "sections are nested more than 200": lambda: archive(blockdiagram="<a>" * 100_000),
    "nested more than 200": lambda: b"Model {\n" * 100_000,
    "subsystems are nested more than 40": lambda: archive(
        blockdiagram=document(SUBSYSTEM * 50 + "</Block></System>" * 50)
    ),
    "holds itself": lambda: archive(
        blockdiagram=document(TO_ITSELF), systems__s=f"{SUBSYSTEM}{TO_ITSELF}</Block></System>"
    ),
    "systems/s.xml is missing": lambda: archive(blockdiagram=document(TO_ITSELF)),
    "which it does not have": lambda: archive(blockdiagram=document('<System><Line Src="7#out:1"/></System>')),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_a_damaged_file_is_refused(tmp_path, cause):
    (path := tmp_path / "model.slx").write_bytes(DAMAGED[cause]())
    with pytest.raises(DiagramError, match=f"Cannot read .*model.slx: .*{cause}"):
        load_model(path)


def test_a_mat_file_cannot_unpack_without_limit():
    bomb = zlib.compress(bytes(101 * 2**20), 1)
    with pytest.raises(Damaged, match="more than 100 MB"):
        read_mat_file(bytes(124) + b"\0\1IM" + struct.pack("<II", 15, len(bomb)) + bomb)
    with pytest.raises(Damaged, match="-v7"):
        read_mat_file(b"MATLAB 7.3 MAT-file")


EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=3)), min_size=1, max_size=3)


def edited(data, edits):
    for share, length, new in edits:
        start = int(share * len(data))
        data = data[:start] + new + data[start + length :]
    return data


def imports_or_refuses(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return load_model(path).name == path.stem
        except DiagramError as error:
            return bool(str(error))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@settings(max_examples=150)
@given(st.sampled_from(["mdl", "text package", "R2017b"]), EDITS)
def test_any_damage_to_a_model_is_survived(writer, folder, layout, edits):
    path = writer(folder / "model", *MODEL, layout=layout, InitFcn="T = 1;")
    path.write_bytes(edited(path.read_bytes(), edits))
    assert imports_or_refuses(path)


ODD_VALUES = [
    "",
    "[]",
    "0",
    "-1",
    "2",
    "1e9",
    "inf",
    "nan",
    "1i",
    "'a'",
    "{1}",
    "[1 2 3]",
    "eye(2)",
    "s",
    "G",
    "absent",
]


@settings(max_examples=200)
@given(st.data())
def test_any_value_of_a_parameter_is_survived(writer, folder, data):
    kind = data.draw(st.sampled_from(sorted(TRANSLATORS)))
    names = st.sampled_from([*TRANSLATORS[kind].defaults, "SampleTime"])
    block = {"type": f"simulink/{kind}" if " " in kind else kind}
    block |= data.draw(st.dictionaries(names, st.sampled_from(ODD_VALUES), max_size=2))
    lines = data.draw(st.lists(st.sampled_from(["c b", "c b:2", "b y", "b b:3"]), unique=True))
    blocks = {"c": {"type": "Constant", "Value": "[1 2]"}, "b": block, "y": {"type": "Outport"}}
    assert imports_or_refuses(
        writer(folder / "model", blocks, *lines, layout="mdl", InitFcn="s.a = 1; G = tf(1, [1 1]);")
    )


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(124, 580), st.integers(0, 255)), min_size=1, max_size=3))
def test_any_damage_to_mat_data_is_survived(edits):
    savemat(file := io.BytesIO(), {"s": {"a": np.eye(2), "b": "text"}, "c": np.array([1j, {"d": True}], object)})
    data = bytearray(file.getvalue())
    for place, byte in edits:
        data[place] = byte
    with contextlib.suppress(Damaged):
        assert isinstance(read_mat_file(bytes(data)), dict)

"""The cache of the compiled scheduler."""

import pytest

from loopwright.solvers.scheduler import kernel


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Loads the scheduler as a new process would, with the slow compile replaced by its known outcome."""
    kernel.address("advance")
    name = kernel._file_name()
    code = next((f / name).read_bytes() for f in kernel._folders() if (f / name).exists())[kernel._DIGEST_SIZE :]
    compiles = []
    monkeypatch.setattr(kernel, "_compile", lambda: compiles.append(1) or code)
    (tmp_path / "file").touch()
    monkeypatch.setattr(kernel, "_folders", lambda: [tmp_path / "file" / "unwritable", tmp_path / "cache"])

    def load():
        assert kernel._module.__wrapped__().address("loopwright_advance")
        return len(compiles)

    return load


def test_it_is_compiled_once_even_where_the_installation_is_read_only(load, capsys):
    assert [load(), load()] == [1, 1]
    assert capsys.readouterr().err.count("compiling the scheduler") == 1


def test_a_damaged_cache_is_replaced(load, tmp_path):
    load()
    (file,) = (tmp_path / "cache").iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert [load(), load()] == [2, 2]

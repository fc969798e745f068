"""What a notebook shows, in a real kernel."""

import base64
import io
import os
from pathlib import Path

import nbclient
import nbformat
import pytest
from matplotlib.image import imread

import loopwright

START = """
import loopwright as lw
from loopwright import blocks as b
d = lw.Diagram("lag", stop=2)
d.add("u", b.Step(1))
d.add("y", b.Integrator())
d.connect("u", "y")
result = d.simulate()
sweep = d.sweep({"y.x0": [0, 1, 2]}, workers=1)
"""
# Each cell, in order, and the number of pictures that it shows. The first is the one that loads Matplotlib's backend.
CELLS = {
    'result.plot("y")': 1,
    "import matplotlib.pyplot as plt; plt.plot([0, 1]);": 1,
    'result.plot("y");': 1,
    'figure = result.plot("y")': 1,
    "figure": 1,
    'figure = result.plot("y"); figure.axes[0].axhline(1, c="r", lw=4);': 1,
    'figure = result.plot("y"); figure.axes[0].axhline(1, c="r", lw=4); figure': 1,
    'result.plot("y"); plt.axhline(1, c="r", lw=4);': 1,
    'for name in ("u", "y"): result.plot(name)': 2,
    'result.plot("u"); result.plot("y")': 2,
    'plt.plot([0, 1]); result.plot("y")': 2,
    'display(result.plot("y"))': 1,
    'result.plot("y", show=False); plt.show()': 1,
    'result.plot("y", path="y.png");': 0,
    'sweep.plot("y")': 1,
    'envelope = sweep.plot("y")': 1,
    "d": 1,
    'd.draw("d.png")': 1,
    'd.report(result, "report.html")': 0,
    "plt.plot([1, 0]);": 1,
}


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("notebook"))
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in (START, *CELLS)])
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment |= {"IPYTHONDIR": folder, "PYTHONPATH": str(Path(loopwright.__file__).parents[1])}
    client = nbclient.NotebookClient(notebook, timeout=300)
    client.create_kernel_manager().kernel_spec_manager.kernel_dirs = []  # this Python, not a kernel of the user's
    client.execute(cwd=folder, env=environment)
    return {
        cell.source: [data for out in cell.outputs for kind, data in out.get("data", {}).items() if "image/" in kind]
        for cell in notebook.cells
    }


def test_each_picture_is_shown_once_and_as_it_was_left(pictures):
    assert {source: len(pictures[source]) for source in CELLS} == CELLS
    for source in ('result.plot("y")', *(source for source in CELLS if "axhline" in source)):
        pixels = imread(io.BytesIO(base64.b64decode(pictures[source][0])))
        assert (pixels[..., :3] == [1, 0, 0]).all(axis=-1).any() == ("axhline" in source), source

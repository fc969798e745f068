import itertools
import random

import pytest

import loopwright as lw
from loopwright import blocks as b


def cells(start, end):
    """Those of a straight piece, both ends included."""
    (x0, y0), (x1, y1) = start, end
    assert (x0 == x1) != (y0 == y1), f"the piece from {start} to {end} is slanted or has no length"
    length = abs(x1 - x0) + abs(y1 - y0)
    return [(x0 + (x1 - x0) // length * k, y0 + (y1 - y0) // length * k) for k in range(length + 1)]


def check_geometry(diagram, sheet):
    """Asserts the rules of a block diagram, and returns the number of crossings."""
    occupant = {}
    for box in sheet.boxes:
        for left, top, right, bottom in (box.body, box.caption_area):
            for x, y in itertools.product(range(left, right + 1), range(top, bottom + 1)):
                other = occupant.setdefault((box.x + x, box.y + y), box)
                assert other is box, f"{box.name} overlaps {other.name}"
        assert len({terminal.point() for terminal in box.terminals}) == len(box.terminals)
    drawn = [(n.source.box.name, n.source.name, t.box.name, t.name) for n in sheet.nets for t in n.targets]
    assert sorted(drawn) == sorted(diagram.wires)

    passages = {}
    for net in sheet.nets:
        ports = {terminal.point() for terminal in (net.source, *net.targets)}
        reached = {net.source.point()}
        assert len(net.branches) == len(net.targets)
        for index, (branch, target) in enumerate(zip(net.branches, net.targets)):
            path = [branch[0], *(cell for piece in itertools.pairwise(branch) for cell in cells(*piece)[1:])]
            assert path[0] in reached and path[-2:] == [target.point(1), target.point()]
            assert index or path[:2] == [net.source.point(), net.source.point(1)]
            assert reached.isdisjoint(path[1:]) and len(set(path)) == len(path), "a wire runs over itself"
            assert all(cell in ports for cell in path if cell in occupant), "a wire runs through a block"
            reached.update(path)
            for piece in itertools.pairwise(branch):
                for cell in cells(*piece):
                    for vertical in (False, True) if cell in piece else (piece[0][0] == piece[1][0],):
                        assert passages.setdefault((cell, vertical), net) is net, f"two signals touch at {cell}"
    return sum(vertical and passages.get((cell, False), net) is not net for (cell, vertical), net in passages.items())


def tangle(seed, size, reach=None):
    """Random blocks, randomly wired. Sources lie within `reach` of their targets in the list of blocks."""
    rng = random.Random(seed)
    inner = lw.Diagram("inner")
    for name in ("first", "second input"):
        inner.connect(inner.add(name, b.Inport()), inner.add(f"from {name}", b.Outport()))
    kinds = [
        *(b.Gain(2.5), b.Integrator(), b.Step(), b.Constant(1), b.Scope(2), b.Outport(), b.Inport(), inner),
        *(b.Sum(signs) for signs in ("+-", "++", "+--", "++-+", "+-+-+-+")),
        *(b.Mux(3), b.Demux(3), b.Product("*/"), b.TransferFunction([1, 2], [3, 4, 5]), b.Saturation(-1, 1)),
    ]
    d = lw.Diagram("tangle")
    names = [f"b{k}" + rng.choice(["", "", "", " with a rather long name", "\ntwo lines"]) for k in range(size)]
    for name in names:
        d.add(name, rng.choice(kinds))
    for index, name in enumerate(names):
        for port in d._ports(name, "input"):
            near = names[max(index - (reach or size), 0) : index + 1 + (reach or size) * (rng.random() < 0.3)]
            source = rng.choice(near)
            outputs = d._ports(source, "output")
            if outputs and rng.random() < (0.1 if port.optional else 0.95):
                d.connect(f"{source}.{rng.choice(outputs).name}", f"{name}.{port.name}")
    return d


@pytest.fixture(scope="session")
def geometry():
    return check_geometry


@pytest.fixture(scope="session")
def tangled():
    return tangle

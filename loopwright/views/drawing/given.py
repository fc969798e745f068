"""The layout of a diagram that has positions. They are kept, but for the room that symbols and wires need."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.views.drawing.channels import route_channels
from loopwright.views.drawing.columns import Columns, Item
from loopwright.views.drawing.maze import route_all
from loopwright.views.drawing.sheet import CELL, EAST, NORTH, SOUTH, STUB, WEST, Box, Point, Sheet, Terminal
from loopwright.views.drawing.spacing import ORIGIN, Heights, settle

COLUMN_WIDTH, TURNING_BACK = 3.0, 8.0  # in cells of length
USUAL_DISTANCE = (7.0, 20.0)  # between nearest neighbours, in cells; positions in other units are scaled to it
WIDEST_GAP, FURTHEST = 60.0, 1e100

Places = dict[Box, tuple[float, float]]


def usable(positions: Mapping[str, Any], names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The positions that belong to a block and are two finite numbers."""
    found = {}
    for name in names:
        try:
            x, y = map(float, positions[name])
        except (KeyError, TypeError, ValueError, OverflowError):
            continue
        if abs(x) < FURTHEST and abs(y) < FURTHEST:
            found[name] = (x, y)
    return found


def follow(sheet: Sheet, positions: Mapping[str, tuple[float, float]], slack: int) -> bool:
    """Lays the sheet out with `slack` more cells between neighbours. False if the wires find no way."""
    places = _prepare(sheet, positions)
    stacked = _spread(sheet.boxes, places, slack)

    def wish(heights: Heights) -> None:
        _anchor(heights, places)
        for upper, lower in stacked:
            gap = 2 + slack + _headroom(upper, SOUTH) + _headroom(lower, NORTH) - bool(upper.caption)
            heights.apart(heights.bottom[upper], heights.top[lower], gap)
        for net in sheet.nets:
            for target in net.targets:
                if _was_straight(net.source, target, places):
                    heights.near(heights.level[net.source], heights.level[target], 4.0)

    settle(sheet.boxes, wish)
    return route_all(sheet)


def follow_in_columns(sheet: Sheet, positions: Mapping[str, tuple[float, float]]) -> None:
    """Keeps the order of the boxes, from left to right and within each column, and makes room for any wiring."""
    places = _prepare(sheet, positions)
    column: dict[Box, int] = {}
    index, start = -1, -math.inf
    for box in sorted(sheet.boxes, key=places.__getitem__):
        if places[box][0] - start > COLUMN_WIDTH:
            index, start = index + 1, places[box][0]
        column[box] = index

    def height(item: Item) -> float:
        return places[item][1] if isinstance(item, Box) else places[item.net.source.box][1] + 0.1

    columns = Columns(column, sheet.nets)
    columns.order = [sorted(items, key=height) for items in columns.order]
    route_channels(columns, columns.set_heights(lambda heights: _anchor(heights, places)), sheet.nets)


def _prepare(sheet: Sheet, positions: Mapping[str, tuple[float, float]]) -> Places:
    """Turns and shapes the boxes, and gives the place that each would like."""
    places = _scaled({box: positions[box.name] for box in sheet.boxes if box.name in positions})
    _fill_in(places, sheet.boxes)
    for box in sheet.boxes:
        box.shape(_sum_sides(box, places) if box.is_round else None)
    _spread(sheet.boxes, places, 0)
    _turn(sheet.boxes)
    for box in sheet.boxes:
        box.shape(_sum_sides(box, places) if box.is_round else None)
    return places


def _anchor(heights: Heights, places: Places) -> None:
    for box, (_, y) in places.items():
        heights.near(heights.centre[box], ORIGIN.plus(round(y)), 1.0)


def _scaled(places: Places) -> Places:
    """In cells, with coordinates that nearly agree made equal, and vast gaps closed."""
    from scipy.spatial import KDTree

    points = np.array(list(places.values())) / CELL
    distinct = np.unique(points, axis=0)
    if len(distinct) > 1:
        usual = np.quantile(KDTree(distinct).query(distinct, k=2)[0][:, 1], 0.5, method="lower")
        points *= np.clip(usual, *USUAL_DISTANCE) / max(usual, 1 / FURTHEST)
    for axis in points.T:
        levels, level_of = np.unique(axis, return_inverse=True)
        kept, start = [0.0], levels[0]
        for level in levels[1:]:
            is_new = level - start > 0.45
            kept.append(kept[-1] + is_new * min(level - start, WIDEST_GAP))
            start = level if is_new else start
        axis[:] = np.array(kept)[level_of]
    return {box: (x, y) for box, (x, y) in zip(places, points.tolist())}


def _fill_in(places: Places, boxes: Sequence[Box]) -> None:
    """A box without a position goes beside one that it is wired to, or else under the rest."""
    queue, strays = list(places), (box for box in boxes if box not in places)
    floor = max(y for _, y in places.values())
    for box in queue:
        for terminal in box.terminals:
            for peer in terminal.peers:
                if peer.box not in places:
                    x, y = places[box][0] + (-10 if terminal.is_input else 10), places[box][1]
                    while any(abs(x - u) < 6 and abs(y - v) < 5 for u, v in places.values()):
                        y += 7
                    places[peer.box], floor = (x, y), max(floor, y)
                    queue.append(peer.box)
        if box is queue[-1] and (stray := next(strays, None)):
            places[stray] = (0.0, floor := floor + 8)
            queue.append(stray)


def _turn(boxes: Sequence[Box]) -> None:
    """Mirrors each box whose wires are then clearly shorter and straighter. Positions do not say which way it faces."""

    def detour(source: Box, target: Box) -> float:
        out, into = (-1 if box.mirrored else 1 for box in (source, target))
        into *= not target.is_round  # a sum takes a wire from any side
        run = target.x - into * (target.half + STUB) - source.x - out * (source.half + STUB)
        return abs(run) / 2 + TURNING_BACK * ((run * out < 0) + (run * into < 0))

    for box in [*boxes, *boxes]:
        costs = []
        for box.mirrored in (False, True):
            costs.append(
                sum(detour(peer.box, box) for terminal in box.inputs for peer in terminal.peers)
                + sum(statistics.fmean(detour(box, p.box) for p in t.peers) for t in box.outputs if t.net)
            )
        box.mirrored = costs[1] + TURNING_BACK / 2 < costs[0]


def _sum_sides(box: Box, places: Places) -> list[Point] | None:
    """The sides that face the sources best. Feedback that starts level with the sum comes from below."""
    if len(box.inputs) > 5:
        return None
    x, y = places[box]
    upstream = EAST if box.mirrored else WEST

    def awkwardness(terminal: Terminal, side: Point) -> float:
        u, v = places[terminal.peers[0].box] if terminal.net else (x + upstream[0], y)
        if (u - x) * upstream[0] <= 0:
            return 3.0 if side == upstream else 2.0 * ((side == NORTH) != (v < y - 2))
        return 1 - (side[0] * (u - x) + side[1] * (v - y)) / math.hypot(u - x, v - y)

    choices = [
        sides
        for sides in itertools.product((upstream, SOUTH, NORTH), repeat=len(box.inputs))
        if sides.count(upstream) <= 1 and max(map(sides.count, sides)) <= 2
    ]
    return list(min(choices, key=lambda sides: sum(map(awkwardness, box.inputs, sides)) - 0.3 * len(set(sides))))


def _headroom(box: Box, side: Point) -> int:
    return STUB * any(terminal.side == side for terminal in box.inputs)


def _elbow_room(box: Box, side: Point) -> int:
    """From the centre: the body, the stubs, and a little for the wires of several ports to pass each other."""
    wires = sum(len(terminal.peers) for terminal in box.terminals if terminal.side == side)
    return box.half + STUB + min(max(wires - 1, 0), 4)


def _spread(boxes: Sequence[Box], places: Places, slack: int) -> list[tuple[Box, Box]]:
    """Sets x, pushing apart the boxes that are side by side. Gives the pairs of which one is above the other."""
    boxes = sorted(boxes, key=lambda box: places[box][0])
    x, y = np.array([places[box] for box in boxes]).T
    left, top, right, bottom = np.array([box.extent for box in boxes]).T
    left = np.minimum(left, [-_elbow_room(box, WEST) for box in boxes])
    right = np.maximum(right, [_elbow_room(box, EAST) for box in boxes])

    placed = np.zeros(len(boxes), dtype=int)
    for level in np.unique(x)[1:]:
        first, stop = np.searchsorted(x, level), np.searchsorted(x, level, "right")
        least = placed[first - 1] + round(level) - round(x[first - 1])
        for index in range(first, stop):
            wide, dy = right[:first] - left[index] + 1 + slack, y[index] - y[:first]
            high = np.where(dy > 0, bottom[:first] - top[index], bottom[index] - top[:first]) + 1
            abreast = (abs(dy) < high) & ((level - x[:first]) / wide >= abs(dy) / high)
            least = (placed[:first] + wide)[abreast].max(initial=least)
        placed[first:stop] = least
    stacked = []
    lowest: dict[int, Box] = {}  # so far, at each x
    for index in np.argsort(y, kind="stable"):
        box = boxes[index]
        box.x = int(placed[index])
        shadow = range(box.x + left[index], box.x + right[index] + slack + 1)
        stacked += [(upper, box) for upper in dict.fromkeys(lowest[at] for at in shadow if at in lowest)]
        lowest |= dict.fromkeys(shadow, box)
    return stacked


def _was_straight(source: Terminal, target: Terminal, places: Places) -> bool:
    """Whether a wire can have been straight. Positions are centres, so those of the ports must be guessed."""
    (x, y), (u, v) = places[source.box], places[target.box]
    faces = source.side[0] == -target.side[0] and (u - x) * source.side[0] > 0
    guessed = target.dy - source.dy
    low, high = sorted((guessed / 2, guessed * 3))
    leeway = 3.2 if target.box.is_round or (source.dy and target.dy) else 1.2
    return faces and low - leeway <= y - v <= high + leeway

"""Writing the rows of the result."""

from __future__ import annotations

from loopwright.solvers.scheduler.calendar import instant_end
from loopwright.solvers.scheduler.evaluation import move_to
from loopwright.solvers.scheduler.native import call, native, shift
from loopwright.solvers.scheduler.state import CALL_FAILED, FLOWING, GOING, NOT_FINITE, Run


@native
def write_row(run: Run, t: float) -> int:
    """Records the signals for what is in the memory."""
    record = run.record
    row = shift(record.rows, record.count * (record.width + 1))
    row[0] = run.origin + t
    values, strict = shift(row, 1), record.strict
    if call(run.observe, run.memory, values):
        return CALL_FAILED
    faults = 0
    for i in range(record.width):
        faults += (values[i] != values[i]) & (strict[i] != 0.0)
    if faults:
        return NOT_FINITE
    record.count += 1
    return GOING


@native
def _instant_end(run: Run, t: float) -> float:
    return t if run.record.exact else instant_end(run, t)


@native
def is_due_before(run: Run, end: float) -> bool:
    record = run.record
    return record.next_time < record.n_times and _instant_end(run, record.times[record.next_time]) < end


@native
def record_within(run: Run, end: float) -> int:
    """Records the times asked for that lie inside the step."""
    record = run.record
    while is_due_before(run, end):
        move_to(run, record.times[record.next_time])
        status = write_row(run, record.times[record.next_time])
        if status:
            return status
        record.next_time += 1
    return GOING


@native
def record_now(run: Run) -> int:
    record = run.record
    if not record.on_request:
        if run.origin and record.count and record.rows[(record.count - 1) * (record.width + 1)] == run.origin + run.t:
            # The user's clock is too coarse to tell this from the last row. An instant replaces that, a step does not.
            if run.phase == FLOWING:
                return GOING
            record.count -= 1
        return write_row(run, run.t)
    while record.next_time < record.n_times and record.times[record.next_time] <= _instant_end(run, run.t):
        status = write_row(run, record.times[record.next_time])
        if status:
            return status
        record.next_time += 1
    return GOING


@native
def record_edge(run: Run, t: float) -> None:
    record = run.record
    if record.n_edges < record.edge_capacity:
        row = shift(record.edges, record.n_edges * (record.width + 1))
        row[0] = run.origin + t
        if call(run.observe, run.memory, shift(row, 1)) == 0:
            record.n_edges += 1

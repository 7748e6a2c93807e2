"""A stuck sensor's rows are unlearnt, whatever else its node sends meanwhile."""

import json

import numpy as np
import pytest

from node_service.data.ticks import Note, Ticks
from node_service.solve.row_buffer import RowBuffer
from protocol.notices import texts
from tests.support.cli import run_json, write_job, write_table
from tests.support.simulation import make_job, new_learner


def table_of(count):
    """The second feature matters little, so the errors do not show that it has stuck."""
    chance = np.random.default_rng(0)
    features = chance.normal([20, 50], [3, 10], (count, 2))
    return np.column_stack([features, features @ [2, 0.01] + chance.normal(size=count)])


def fed(table, devices=(), block=20, restart_at=None, **data):
    job = make_job(1, 2, learner={"kind": "rls"}, data=data)
    learner = new_learner(job)
    notes = [Note(series=str(each)) for each in devices]
    for start in range(0, len(table), block):
        if start == restart_at:
            saved, learner = json.dumps(learner.state()), new_learner(job)
            learner.restore(json.loads(saved))
        rows = slice(start, start + block)
        row_buffer = RowBuffer(learner, replay=True)
        row_buffer.put(Ticks(table[rows], np.zeros(len(table[rows]), bool), notes=notes[rows]))
        while row_buffer.waiting():
            row_buffer.take(0, None, one_row=False)
    return learner


def counts(learner):
    return learner.counts.rows, learner.counts.set_aside


@pytest.mark.parametrize("restart_at", [None, 240, 400])
def test_one_device_of_three_is_stuck_and_only_its_rows_go(restart_at):
    table = table_of(600)
    table[201::3, 1] = 55
    learner = fed(table, np.arange(600) % 3, restart_at=restart_at)
    assert counts(learner) == (467, 133)
    assert [(each.kind, each.column) for each in learner.conditions()] == [("stuck", "x1")]


def test_a_forecast_of_two_devices_is_that_of_their_sound_rows(tmp_path):
    chance = np.random.default_rng(0)
    rooms = chance.normal(size=(400, 2))
    for at in range(1, 400):
        rooms[at] += 0.6 * rooms[at - 1]
    rooms[150:, 0] = 2.5
    write_table(tmp_path / "a.csv", room=np.tile([1, 2], 400), y=rooms.ravel())
    learner = {"kind": "rls", "forgetting": 1.0, "lags": 1, "device": "room"}
    result = run_json(write_job(tmp_path, learner=learner))
    before, after = np.r_[rooms[:149, 0], rooms[:-1, 1]], np.r_[rooms[1:150, 0], rooms[1:, 1]]
    assert result["estimate"] == pytest.approx(np.polyfit(before, after, 1), abs=1e-4)


@pytest.mark.parametrize(
    ("value", "data"), [(-127, {}), (1e7, {}), (101, {"range": {"x1": [0, 100]}})]
)
@pytest.mark.parametrize("length", [1, 3])
def test_absurd_readings_between_do_not_hide_it(value, data, length):
    table = table_of(500)
    table[200:, 1] = 55
    for at in range(length):
        table[219 + at :: 20, 1] = value
    assert counts(fed(table, **data)) == (200, 300)


def test_one_that_sticks_at_a_fault_code_is_called_stuck():
    table = table_of(300)
    table[200:, 1] = -127
    assert "stuck" in [each.kind for each in fed(table, block=2).conditions()]


def test_two_runs_in_one_block_are_both_unlearnt():
    table = table_of(1_320)
    table[1_205:1_245, 1], table[1_260:1_300, 1] = 55, 45
    assert counts(fed(table, block=120)) == (1_240, 80)


@pytest.mark.parametrize(("night", "is_whole"), [(60, True), (300, True), (1_000, False)])
def test_one_that_is_found_late_is_unlearnt_whole_or_there_is_a_warning(night, is_whole):
    start = 2_294  # just before a block ends, and the journal takes a copy
    table = table_of(start + 6 * night)
    table[400 : 400 + night, 1], table[start:, 1] = 0, 55
    learner = fed(table, block=256)
    assert (counts(learner) == (start, 6 * night)) == is_whole
    assert any("too late to unlearn" in each for each in texts(learner.notices)) != is_whole

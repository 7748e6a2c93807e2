"""A replayed CSV file is read as a batch one is, but for its bad lines, which it outlives."""

import itertools

import numpy as np
import pytest

from node_service.service.loading import load
from onehop.jobs.plan import plan_from_file
from tests.support.cli import write_job

ROWS = [(x, 2 * x + 1) for x in range(40_000)]


def replayed(folder, text, features=("x",)):
    (folder / "a.csv").write_text(text)
    data = {"features": list(features)}
    plan = plan_from_file(write_job(folder, learner={"kind": "rls"}, data=data))
    pieces = list(load(plan.job, plan.sites[0]).feed)
    values = np.vstack([each.values for each in pieces])
    broken = np.concatenate([each.broken for each in pieces])
    return values[~np.isnan(values).any(axis=1)], int(broken.sum())


def lines(rows, form="{0},{1}"):
    return "".join(form.format(*row) + "\n" for row in rows)


@pytest.mark.parametrize("count", [30, len(ROWS)], ids=["short", "parsed in bulk"])
@pytest.mark.parametrize(
    ("middle", "form", "broken"),
    [
        ("7\n", "{0},{1}", 1),
        ("1,2,3\n", "{0},{1}", 1),
        ('1,"2\n', "{0},{1}", 1),
        ("1,\0\0\0\n", "{0},{1}", 1),
        ("1,oops\n# a remark\n\n,\n", "{0},{1}", 0),
        ("x,y\n", "{0},{1}", 0),
        ("\ufeffY;note;X\n", "{1};a b;{0}", 0),
    ],
)
def test_no_good_row_is_lost_to_a_bad_line_or_a_new_header(tmp_path, count, middle, form, broken):
    half = count - 10
    text = "logger 7\nx,y\n" + lines(ROWS[:half]) + middle + lines(ROWS[half:count], form)
    values, found = replayed(tmp_path, text + "Total,5\n\n")
    assert (values.tolist(), found) == (list(map(list, ROWS[:count])), broken + 1)


def test_a_header_is_found_as_in_a_batch_job(tmp_path):
    """A title that names both columns is no header, since the line after it is more like one."""
    values, broken = replayed(tmp_path, "y,x\nx,y,note\n" + lines(ROWS[:9], "{0},{1},ok"))
    assert (values.tolist(), broken) == (list(map(list, ROWS[:9])), 0)


LAYOUTS = ["{0},{1}", "{0};{1}", "{1}\t{0}", "{0} {1}", "a,b,c,d,{1},e,{0}"]


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize(("first", "later"), list(itertools.permutations(LAYOUTS, 2)))
def test_a_later_header_with_more_rows_does_not_hide_the_first(tmp_path, first, later, count):
    text = lines([("x", "y"), *ROWS[:count]], first) + lines([("x", "y"), *ROWS[count:60]], later)
    values, broken = replayed(tmp_path, text)
    assert (values.tolist(), broken) == (list(map(list, ROWS[:60])), 0)


@pytest.mark.parametrize("count", [30, len(ROWS)], ids=["short", "parsed in bulk"])
def test_rows_under_a_header_that_lacks_a_column_are_not_read_by_the_last(tmp_path, count):
    text = "x,z,y\n1,0,3\ny,z,w\n" + lines(ROWS[:count], "{1},0,{0}") + "y,x,z\n5,2,0\n"
    assert replayed(tmp_path, text, ["x", "z"])[0].tolist() == [[1, 0, 3], [2, 0, 5]]


def test_json_lines_may_follow_the_rows_of_a_table(tmp_path):
    text = "x,y\n" + lines(ROWS[:10]) + lines(ROWS[10:60], '{{"y": {1}, "x": {0}}}')
    values, broken = replayed(tmp_path, text)
    assert (values.tolist(), broken) == (list(map(list, ROWS[:60])), 0)

"""Writes a commented job for some files."""

import glob
import os
import textwrap
from contextlib import suppress
from pathlib import Path

from node_service.learners.registry import LEARNERS, spec_of_job
from onehop.jobs.job_file import Document, toml_value
from onehop.jobs.plan import Plan, job_of
from protocol.errors import InputError
from protocol.job import Job
from protocol.notices import texts

_TEMPLATE = """\
# A onehop job. Paths are relative to this file, and commented keys show an example or the default.

[learner]
# One of: {kinds}.
kind = {kind}
# weight = "w"  # a column of weights; or `variance`, a column of noise variances
{settings}
[data]
# One node for each file, named after it. Globs work too.
files = [
{files}]
{target}
{features}{notes}{data}# intercept = true
# missing = [-999]  # markers beyond the usual ones: empty, NA, ? and the like
# where = "age >= 18"  # use only the rows that meet a condition

[network]
{network}# topology = "expander"  # ring, line, star, grid, complete, geometric, or an edge list

[run]
{run}# mode = "arrival"  # "lockstep" gives the same iterates on every run
# tolerance = 1e-6

[faults]
{faults}# loss = 0.3  # try it over a network that loses 30% of the messages

[output]
{output}# to = "out/{{node}}.jsonl"  # estimates, and a stream's predictions, while it runs
"""
_FOUND = "# The columns to be used. Remove any that should not be, such as row numbers.\n"


def with_advised_settings(document: Document, job: Job) -> Document:
    """Each that the user has not set, and that goes with what they have."""
    for key, value in spec_of_job(job).advised.items():
        learner = document.get("learner", {})
        advised = document | {"learner": learner | {key: learner.get(key, value)}}
        with suppress(InputError):
            if job.run.method == "admm" and job_of(advised):
                document = advised
    return document


def job_text(plan: Plan, document: dict[str, dict[str, object]], folder: Path) -> str:
    """The job as a file in `folder`. `document` holds the keys that the user set."""

    def lines(section: str, *written: str) -> str:
        table = document.get(section, {})
        return "".join(f"{key} = {toml_value(table[key])}\n" for key in table if key not in written)

    data = plan.job.data
    paths = (site.source.path for site in plan.sites)
    here = folder.resolve()
    files = (Path(os.path.relpath(path.resolve().parent, here), path.name) for path in paths)
    target = f"target = {toml_value(data.target)}" if data.target else '# target = "y"'
    features = f"{_FOUND}features = {toml_value(data.features)}\n"
    if data.formula:
        target = f"formula = {toml_value(data.formula)}"
    return _TEMPLATE.format(
        kind=toml_value(plan.job.kind),
        kinds="\n# ".join(textwrap.wrap(", ".join(LEARNERS), 88)),
        settings=lines("learner", "kind"),
        files="".join(f"    {toml_value(glob.escape(path.as_posix()))},\n" for path in files),
        target=target,
        features="" if data.features is None or data.formula else features,
        notes=_notes(plan),
        data=lines("data", "files", "target", "features", "formula"),
        network=lines("network"),
        run=lines("run"),
        faults=lines("faults"),
        output=lines("output"),
    )


def _notes(plan: Plan) -> str:
    """Any doubt about the columns, as comments."""
    notes = (f"{note[0].upper()}{note[1:]}." for note in texts(plan.sites[0].feature_notices))
    comments = [line for note in notes for line in textwrap.wrap(note, 96)]
    if not plan.job.data.categorical:
        comments.append('categorical = ["site"]  # features whose numbers are only codes')
    return "".join(f"# {line}\n" for line in comments)

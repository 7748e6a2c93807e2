"""A job as its learner reads it: its settings, checked against its spec, and its design."""

import dataclasses

from msgspec.structs import replace

from node_service.data.design.design import Design
from node_service.data.notes import Annotations
from node_service.learners.registry import LEARNERS, LIVE_LEARNERS, spec_of, spec_of_job
from node_service.learners.spec import LearnerSettings, Spec
from protocol.errors import InputError, quoted
from protocol.job import Job, Run
from protocol.settings import parse_section

_FEED_KEYS = ("format", "max_age", "silent_after")


def is_stream(job: Job) -> bool:
    return spec_of_job(job).input.is_feed


def as_live(job: Job) -> Job:
    """For rows that come on a live feed. Some batch learners then have a stream's form."""
    if job.kind not in LIVE_LEARNERS or "live" in job.learner:
        return job
    return replace(job, learner=job.learner | {"live": True})


def keys_for_a_stream(job: Job) -> list[str]:
    """Those in the job that only its learner's live form takes."""
    if job.kind not in LIVE_LEARNERS or job.learner.get("live"):
        return []
    unknown = job.learner.keys() - {"kind", "live", *spec_of(job.kind).settings.__struct_fields__}
    if unknown:
        live = replace(job, learner=job.learner | {"live": True})
        unknown &= set(spec_of_job(live).settings.__struct_fields__)
    of_data = (f"data.{key}" for key in (*_FEED_KEYS, "range") if getattr(job.data, key))
    of_output = ["output.columns"] * bool(job.output.columns)
    return [*(f"learner.{key}" for key in sorted(unknown)), *of_data, *of_output]


def annotations_of(job: Job) -> Annotations | None:
    annotations = learner_settings(job).annotations()
    return annotations and annotations._replace(passed_on=job.output.columns or ())


def is_program(job: Job) -> bool:
    return job.privacy.masked or spec_of_job(job).is_program


def learner_settings(job: Job) -> LearnerSettings:
    """The job's `[learner]` section, checked against what that learner takes."""
    spec = spec_of_job(job)
    _check_live(job, spec)
    table = {key: value for key, value in job.learner.items() if key not in ("kind", "live")}
    settings = parse_section(spec.settings, "learner", table)
    settings.check(job.data)
    _check_method(job, spec)
    _check_data_keys(job, spec)
    if job.output.columns and settings.annotations() is None:
        raise InputError(f"output.columns is for a regression on a feed, not {quoted(job.kind)}")
    if job.privacy.masked:
        _check_maskable(job, spec, settings)
    return settings


def design_of(job: Job) -> Design:
    """Before any rows are read, and so with no levels but those that the job lists."""
    settings = learner_settings(job)
    data = job.data
    weight, is_variance = settings.weight_column()
    spec = spec_of_job(job)
    design = Design.of(data)
    label = settings.label_column(data)
    has_classes = bool(design.formula and design.formula.target) and data.target == label
    design = dataclasses.replace(
        design,
        target=None if data.target == label and not has_classes else data.target,
        has_classes=has_classes,
        extras=settings.extra_columns(),
        weight=weight,
        is_variance=is_variance,
        keeps_every_level=spec.input.keeps_every_level,
    )
    if design.formula:
        _check_formula(job, spec, design)
    return design.fitted({}, data)


def label_of(job: Job) -> str | None:
    """The column that is read as text, beside the inputs of its design."""
    is_computed = job.data.formula and design_of(job).has_classes
    return None if is_computed else learner_settings(job).label_column(job.data)


def columns_read(job: Job) -> list[str]:
    """The inputs of its design, and then any column of labels, or those of the rows' notes."""
    inputs = design_of(job).inputs
    noted = (annotations_of(job) or Annotations()).columns
    return [*inputs, *filter(None, [label_of(job)]), *(x for x in noted if x not in inputs)]


def _check_live(job: Job, spec: Spec) -> None:
    live = job.learner.get("live", spec.input.is_feed)
    if not isinstance(live, bool):
        raise InputError(f"learner.live: expected true or false, but it is {live!r:.60}")
    if live != spec.input.is_feed:
        kinds = " and ".join(LIVE_LEARNERS)
        raise InputError(f"learner.live is for {kinds}: {quoted(job.kind)} has only one form")
    for key in keys_for_a_stream(job):
        raise InputError(f"{key} is for a stream: to replay files as one, set learner.live = true")


def _check_formula(job: Job, spec: Spec, design: Design) -> None:
    model = design.model
    if model.offsets and not spec.input.takes_offset:
        raise InputError(f"data.formula: {quoted(job.kind)} takes no offset")
    if model.offsets and job.learner.get("horizon"):
        raise InputError("data.formula: a forecast cannot know its target's offset, so takes none")
    if model.target and job.data.positive and spec.input.takes_positive:
        raise InputError("data.positive cannot go with a target that a live formula computes")
    if model.target and model.target.gives == "labels" and not design.has_classes:
        raise InputError(f"data.formula: {quoted(job.kind)} needs a target that is a number")
    for call in design.pooled_calls() if spec.input.is_feed else ():
        assert call.function is not None
        raise InputError(
            f"data.formula: a stream cannot look at all its rows first, so {quoted(call.text)} "
            f"needs {call.function.lacks()}"
        )


def _check_maskable(job: Job, spec: Spec, settings: LearnerSettings) -> None:
    if not spec.is_maskable:
        covered = ", ".join(kind for kind in LEARNERS if spec_of(kind).is_maskable)
        raise InputError(f"privacy.masked does not cover {quoted(job.kind)}: it covers {covered}")
    for what in (*settings.unmaskable(), *(["data.local"] if job.data.local else ())):
        raise InputError(f"privacy.masked does not cover {what}")
    if job.run.method not in ("admm", "newton"):
        raise InputError(f"privacy.masked does not cover run.method = {quoted(job.run.method)}")
    _refuse_admm_keys(job, "privacy.masked")


def _check_data_keys(job: Job, spec: Spec) -> None:
    for key in ("range", "formula", "local"):
        if getattr(job.data, key) and not getattr(spec.input, f"takes_{key}"):
            kinds = [
                kind for kind in reversed(LEARNERS) if getattr(spec_of(kind).input, f"takes_{key}")
            ]
            takers = f"{', '.join(kinds[:-1])} and {kinds[-1]}"
            raise InputError(f"data.{key} is for {takers}, not {quoted(job.kind)}")
    if job.data.local and job.run.metric not in ("auto", "full"):
        raise InputError('data.local needs run.metric = "full"')
    for key in _FEED_KEYS:
        if getattr(job.data, key) and not spec.input.is_feed:
            raise InputError(f"data.{key} is for streams, and {quoted(job.kind)} reads a table")


def _check_method(job: Job, spec: Spec) -> None:
    if job.run.method not in spec.methods:
        raise InputError(
            f"run.method = {quoted(job.run.method)} does not suit {quoted(job.kind)}: "
            f"choose from {', '.join(spec.methods)}"
        )
    is_inexact = job.run.quantize or job.faults.noise
    if job.run.method == "incremental-gradient" and is_inexact:
        raise InputError("incremental-gradient needs exact links: no run.quantize or faults.noise")
    if job.run.method == "newton":
        _refuse_admm_keys(job, 'run.method = "newton"')


def _refuse_admm_keys(job: Job, setting: str) -> None:
    run = job.run
    is_set = {
        "run.metric": run.metric not in ("auto", "full"),
        "run.penalty": run.penalty is not None,
        "run.relaxation": run.relaxation != Run().relaxation,
        "run.step_size": run.step_size is not None,
        "run.quantize": run.quantize is not None,
        "faults.noise": job.faults.noise > 0,
    }
    for key in filter(is_set.get, is_set):
        raise InputError(f"{key} has no effect under {setting}: leave it out")

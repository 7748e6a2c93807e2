"""A job as its learner reads it: its settings, checked against its spec, and its design."""

import dataclasses

from node_service.data.design.design import Design
from node_service.learners.registry import LEARNERS, spec_of
from node_service.learners.spec import LearnerSettings, Spec
from protocol.errors import InputError, quoted
from protocol.job import Job, Run
from protocol.settings import parse_section


def is_stream(job: Job) -> bool:
    return spec_of(job.kind).input.is_feed


def is_program(job: Job) -> bool:
    return job.privacy.masked or spec_of(job.kind).is_program


def learner_settings(job: Job) -> LearnerSettings:
    """The job's `[learner]` section, checked against what that learner takes."""
    spec = spec_of(job.kind)
    table = {key: value for key, value in job.learner.items() if key != "kind"}
    settings = parse_section(spec.settings, "learner", table)
    settings.check(job.data)
    _check_method(job, spec)
    _check_data_keys(job, spec)
    if job.privacy.masked:
        _check_maskable(job, spec, settings)
    return settings


def design_of(job: Job) -> Design:
    """Before any rows are read, and so with no levels but those that the job lists."""
    settings = learner_settings(job)
    data = job.data
    weight, is_variance = settings.weight_column()
    spec = spec_of(job.kind)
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
    """The inputs of its design, and then its column of labels if it has one."""
    return [*design_of(job).inputs, *filter(None, [label_of(job)])]


def _check_formula(job: Job, spec: Spec, design: Design) -> None:
    model = design.model
    if model.offsets and not spec.input.takes_offset:
        raise InputError(f"data.formula: {quoted(job.kind)} takes no offset")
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
    for key in ("format", "max_age", "silent_after"):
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

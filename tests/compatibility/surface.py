"""The public surface, as a set of lines. Each `surface.txt` is what it gave at a release."""

import inspect

import click
import msgspec

import onehop
from node_service.learners.registry import LEARNERS, spec_of
from node_service.privacy.policy import Policy
from onehop.cli.commands import onehop as command_group
from protocol import control, events
from protocol.job import Job
from protocol.result import NodeResult, Result
from protocol.transport import topics


def _api():
    for name in onehop.__all__:
        member = getattr(onehop, name)
        yield f"api {name}"
        functions = {name: member}
        if inspect.isclass(member):
            public = [each for each in vars(member) if each == "__init__" or each[0] != "_"]
            functions = {f"{name}.{each}": getattr(member, each) for each in public}
        for path, function in functions.items():
            yield f"api {path}"
            if inspect.isfunction(function):
                yield from _arguments(path, function)
    model = onehop.Model(Result(status="waiting", parameters=[], estimate=None))
    yield from (f"api Model.{name}" for name in vars(model) if name[0] != "_")


def _arguments(path, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"api {path}({each.name}) is argument {place}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"api {path}({each.name}){default}"


def _commands():
    for name, command in command_group.commands.items():
        for place, parameter in enumerate(command.params):
            if isinstance(parameter, click.Argument):
                yield f"command {name} argument {place}"
            else:
                kind = "switch" if parameter.is_flag else "option"
                yield from (f"command {name} {kind} {flag}" for flag in parameter.opts)


def _keys(prefix, struct):
    for field in msgspec.inspect.type_info(struct).fields:
        path = f"{prefix}.{field.encode_name}"
        yield f"job {path}"
        if field.default is not msgspec.NODEFAULT and field.default is not msgspec.UNSET:
            yield f"job {path} = {field.default!r}"
        for choice in getattr(field.type, "values", ()):
            yield f"job {path} may be {choice!r}"


def _job():
    for section in msgspec.structs.fields(Job)[1:]:
        yield from _keys(section.name, section.type)
    for kind in LEARNERS:
        yield f"job learner.kind may be {kind!r}"
        yield from _keys(kind, spec_of(kind).settings)
    yield from _keys("policy", Policy)


def _fields():
    structs = [Result, NodeResult, control.Curve, events.Sample, events.Estimate, events.Smoothed]
    structs += [control.StatusRequest, control.Report, control.Progress, control.Assignment]
    structs += [control.Inquiry, control.Briefing, control.Refusal, control.Acknowledgement]
    for struct in structs:
        name = struct.__struct_config__.tag or struct.__name__
        yield f"message {name}"
        yield from (f"message {name}.{each}" for each in struct.__struct_encode_fields__)


def public_surface():
    lines = {f"topic {topics.STATUS!r}", f"topic {topics.ESTIMATE!r}"}
    return lines.union(_api(), _commands(), _job(), _fields())

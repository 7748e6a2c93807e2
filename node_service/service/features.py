"""Which columns a job uses, and which of them are categories, where the job leaves that open."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec import UNSET
from msgspec.structs import replace

from node_service.data.design.categories import key_of
from node_service.data.design.formula.terms import key_of_term
from node_service.data.design.stated import bare_constants
from node_service.data.feeds.sources.file import is_table
from node_service.data.tables.dialect import simplified
from node_service.data.tables.profile import Kind, Profile, profile_of
from node_service.data.tables.table import Table
from node_service.learners.jobs import columns_read, design_of, is_stream, learner_settings
from node_service.learners.registry import spec_of_job
from node_service.service.site import Site, schema_of
from protocol.errors import InputError, listed, quoted
from protocol.job import Job, check_features
from protocol.notices import Notice

_MOST_LEVELS_SUGGESTED = 30


class Choice(NamedTuple):
    job: Job
    notices: tuple[Notice, ...] = ()


def choose_features(job: Job, sites: Sequence[Site], *, sort: bool = False) -> Choice:
    """Fill in the job's features and categories. Nodes that choose for themselves must `sort`."""
    features = job.data.features
    if features is None:
        features = learner_settings(job).default_features()
    has_own_columns = spec_of_job(job).input.has_own_columns
    if features is None and has_own_columns and not sort:
        return Choice(job)
    tables = [site for site in sites if is_table(site.source, job.data)]
    _check_constants(job, tables)
    notices: list[Notice] = []
    kinds: dict[str, set[Kind]] = {}
    if features is None:
        features, notices = _default_features(job, tables, has_own_columns)
        if sort and not has_own_columns:
            features = tuple(sorted(features))
    elif features:
        kinds = _kinds_of(job, features, tables)
    check_features(job.data, features)
    data = replace(job.data, features=features)
    with_text = (name for name, found in kinds.items() if Kind.TEXT in found)
    texts = [name for name in with_text if Kind.NUMBER not in kinds[name]]
    if data.formula:
        truths = [name for name, found in kinds.items() if found - {Kind.EMPTY} == {Kind.TRUTH}]
        texts = _categories_among_terms(job, texts, truths)
    if texts := [name for name in texts if name not in data.categories]:
        data = replace(data, categorical=(*(data.categorical or ()), *texts))
    job = replace(job, data=data)
    learner_settings(job)
    _check_categories(job)
    return Choice(job, tuple(notices))


def _categories_among_terms(job: Job, texts: list[str], truths: list[str]) -> list[str]:
    """A column of truth values stays 0 and 1 if the model also has each of its terms without it."""
    model = design_of(job).model
    keys = {*map(key_of_term, model.terms), *[frozenset[str]()] * model.intercept}
    lacking = {name for key in keys for name in key if key - {name} not in keys}
    bare = {factor.column for factor in model.factors}
    return [name for name in (*texts, *filter(lacking.__contains__, truths)) if name in bare]


def _check_constants(job: Job, tables: Sequence[Site]) -> None:
    for name in bare_constants(job.data):
        for site in tables:
            if name in Table(site.source.path, site.view_of(job).data, columns_read(job)).names:
                raise InputError(
                    f"{site.source} has a column {quoted(name)}, which is also a constant: "
                    f"write `{name}` for the column, or np.{name} for the constant"
                )


def likely_categories(job: Job, sites: Sequence[Site]) -> list[str]:
    """The unused columns of text in which a few values recur, unlike names or remarks."""
    if not spec_of_job(job).input.finds_levels:
        return []
    samples: dict[str, list[str]] = {}
    for site in sites:
        for profile in _unused_columns(job, site):
            if profile.kind is Kind.TEXT and not profile.is_index:
                samples.setdefault(profile.name, []).extend(map(key_of, map(str, profile.sample)))
    most = {name: min(_MOST_LEVELS_SUGGESTED, len(each) / 2) for name, each in samples.items()}
    return [name for name, each in samples.items() if 1 < len(set(each)) <= most[name]]


def _check_categories(job: Job) -> None:
    unlisted = design_of(job).without_levels()
    if unlisted and not spec_of_job(job).input.finds_levels:
        raise InputError(
            f"the feature {quoted(unlisted[0])} is a category, and {quoted(job.kind)} cannot find "
            "its levels for itself: list them in data.levels"
        )


def _unused_columns(job: Job, site: Site) -> list[Profile]:
    """The profiles of the columns to which the job gives no role."""
    taken = columns_read(job)
    table = Table(site.source.path, site.view_of(job).data, taken)
    table.source.refuses_a_total = False
    # A filter's column may be a feature too.
    roles = columns_read(replace(job, data=replace(job.data, where=UNSET)))
    optional = schema_of(job).optional if is_stream(job) else []
    held = (name for name in roles if name not in optional or table.has(name))
    used = {table.names[table.position(name)] for name in held}
    return [profile for profile in profile_of(table) if profile.name not in used]


def _kinds_of(job: Job, features: Sequence[str], tables: Sequence[Site]) -> dict[str, set[Kind]]:
    kinds: dict[str, set[Kind]] = {}
    wanted = [*features, *columns_read(job)]
    for site in tables:
        try:
            table = Table(site.source.path, site.view_of(job).data, wanted)
            table.source.refuses_a_total = False
            profiles = profile_of(table, features)
        except InputError:  # whoever reads the rows will say so, or skip the line
            continue
        for profile in profiles:
            kind = Kind.TEXT if profile.is_mostly_text() else profile.kind
            kinds.setdefault(profile.name, set()).add(kind)
    return kinds


def _default_features(
    job: Job, tables: Sequence[Site], empty_too: bool
) -> tuple[tuple[str, ...], list[Notice]]:
    """The columns with no other role that hold numbers or truth values in any file, in file order.

    Returns them with notices of those left out, and of those that seem no measurements.
    """
    if not tables:
        raise InputError(
            "list data.features: they cannot be found from a live feed, a pipe or JSON"
        )
    # Spelling may differ from file to file. Within one file, `T` and `t` are two columns.
    columns: dict[str, list[Profile]] = {}
    for site in tables:
        known = {simplified(name): name for name in columns}
        for profile in _unused_columns(job, site):
            name = profile.name
            name = name if name in columns else known.get(simplified(name), name)
            columns.setdefault(name, []).append(profile)

    features = []
    left_out: dict[str, list[str]] = {}
    if job.output.columns:
        left_out["it is passed on: to use it too, list it in data.features"] = [*job.output.columns]
    notices = []
    for name, profiles in columns.items():
        kind = Profile(name, kinds={profile.kind for profile in profiles}).kind
        is_usable = kind in (Kind.NUMBER, Kind.TRUTH) or (empty_too and kind is Kind.EMPTY)
        if name in job.data.categories:
            features.append(name)
        elif profiles[0].is_index:
            why = "it is an index: to use it, list it in data.features"
            left_out.setdefault(why, []).append(name)
        elif not is_usable:
            left_out.setdefault(_WHY_LEFT_OUT[kind], []).append(name)
        else:
            features.append(name)
            likenesses = {each.looks_like() for each in profiles if each.kind is Kind.NUMBER}
            if len(likenesses) == 1 and (likeness := likenesses.pop()):
                text = (
                    f"the feature {quoted(name)} looks like {likeness}: "
                    "to leave it out, list the others in data.features"
                )
                notices.append(Notice(f"feature {name}", text))
    if not features and (job.data.target is None or not job.data.intercept):
        raise InputError(f"{tables[0].source.path} has no numeric column to use as a feature")
    for why, names in left_out.items():
        quotes = listed([quoted(name) for name in names], most=200)
        text = f"left out of the default features: {quotes}; {why}"
        notices.append(Notice(f"left out {names[0]}", text))
    return tuple(features), notices


_WHY_LEFT_OUT = {
    Kind.TEXT: "text is used as a category if it is listed in data.features",
    Kind.TIME: "dates and times can be a learner.time, or be listed in data.categorical",
    Kind.EMPTY: "there is no value in it",
    Kind.OTHER: "it holds neither numbers nor labels",
}

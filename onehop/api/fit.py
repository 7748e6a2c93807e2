"""`onehop.fit`: a job from Python objects."""

import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from node_service.learners.glm.families.own import Loss
from node_service.learners.tracking.state_models import StateModel
from onehop.api.frames import as_file, category_keys
from onehop.api.model import Model
from onehop.jobs.plan import Plan, job_of, plan_from_document
from onehop.runtime.local import run_daemons
from onehop.runtime.simulator import simulate as run_simulator
from protocol.errors import InputError, quoted, require_extra
from protocol.result import Result
from protocol.transport.keys import make_key, names_for


def fit(
    sites: Sequence[Any] | Mapping[str, Any],
    target: str | None = None,
    *,
    learner: str | type[Loss] = "least-squares",
    features: Sequence[str] | None = None,
    formula: str | None = None,
    simulate: bool = False,
    job: Mapping[str, Mapping[str, Any]] | None = None,
    **settings: Any,
) -> Model:
    """Run one daemon for each site on this machine, and return the model that they reach.

    Args:
        sites: A list of sites, or a mapping that names them. A site is a path, a data frame, an
            array, or a pair `(X, y)`. An array's columns are named x0, x1 and so on.
        target: The column to predict. For pairs it is y.
        learner: A kind of learner, or a subclass of `Loss`.
        features: The columns to use. One of text is a category. The default is every other
            column of numbers or truth values. A data frame's `category` is a category.
        formula: The model, such as `y ~ log(x) * sex`, in place of `target` and `features`.
        simulate: Whether to run the nodes in this process, on a virtual clock.
        job: Any other keys of a job file, by section.
        **settings: The learner's settings.

    Returns:
        The model. Its warnings, and any status but `converged`, are also issued as warnings.

    Raises:
        InputError: If the data or a setting is wrong.
    """
    if isinstance(sites, str | os.PathLike) or hasattr(sites, "columns") or not len(sites):
        raise InputError("give a list of sites: paths, data frames, arrays or (X, y) pairs")
    named = dict(sites) if isinstance(sites, Mapping) else _with_names(sites)
    if target is None and all(isinstance(site, tuple) for site in named.values()):
        target = "y"
    document = _plain({section: dict(table) for section, table in (job or {}).items()})
    kind = learner if isinstance(learner, str) else learner.kind
    data = {"target": target, "features": features, "formula": formula}
    given = {"learner": {"kind": kind, **settings}, "data": data}
    for section, table in _plain(given).items():
        document.setdefault(section, {}).update({k: v for k, v in table.items() if v is not None})

    with tempfile.TemporaryDirectory(prefix="onehop-") as folder, _naming_sites(folder, named):
        files = [
            as_file(site, target, Path(folder, f"site{at}.npy"))
            for at, site in enumerate(named.values())
        ]
        paths = dict(zip(map(str, named), files, strict=True))
        document["data"] |= category_keys(named.values(), job_of(document))
        plan = plan_from_document(document, Path(), paths)
        own = Loss.defined.get(kind) or StateModel.defined.get(str(plan.job.learner.get("model")))
        if own and not simulate:
            plan = plan.with_sites(plugins=(_plugin_for(own, Path(folder)),))
        if plan.job.privacy.masked and not simulate:
            for name in names_for(plan.job.network.nodes):
                make_key(Path(folder, "keys"), name)
            plan = plan.with_sites(keys=Path(folder, "keys"))
        result = run_simulator(plan) if simulate else _run_beside_any_event_loop(plan)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    if result.status != "converged":
        warnings.warn(f"{result.status}: {result.reason}", stacklevel=2)
    return Model(result)


@contextmanager
def _naming_sites(folder: str, names: Iterable[str]) -> Iterator[None]:
    """The file that a message names is gone by the time it is read."""
    try:
        yield
    except InputError as error:
        text = str(error)
        for at, name in enumerate(names):
            text = text.replace(str(Path(folder, f"site{at}.npy")), f"site {quoted(str(name))}")
        raise InputError(text) from None


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, and pandas' indexes, as a job file would have them."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _with_names(sites: Sequence[Any]) -> dict[str, Any]:
    stems = [Path(site).stem for site in sites if isinstance(site, str | os.PathLike)]
    if len(set(stems)) == len(sites):
        return dict(zip(stems, sites, strict=True))
    return {f"site{at}": site for at, site in enumerate(sites)}


def _plugin_for(own: type[Loss | StateModel], folder: Path) -> str:
    """A file that gives the daemons this class, though it be defined in a script or a notebook."""
    require_extra("cloudpickle", "own", "a class of your own")
    import cloudpickle

    # It goes from this program to its own children, through a private folder, never the network.
    base, key = ("Loss", "kind") if issubclass(own, Loss) else ("StateModel", "name")
    path = folder / "own_class.py"
    path.write_text(
        f"import pickle, sys\nimport onehop\nsys.path[:0] = {sys.path!r}\n"
        f"own = pickle.loads({cloudpickle.dumps(own)!r})\n"
        f"onehop.{base}.defined[own.{key}] = own\n",
        encoding="utf-8",
    )
    return str(path)


def _run_beside_any_event_loop(plan: Plan) -> Result:
    """In a thread, because a notebook already runs a loop in this one."""
    interrupted = threading.Event()

    def watch(result: Result) -> None:
        if interrupted.is_set():
            raise InterruptedError

    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(run_daemons, plan, watch).result()
        finally:
            interrupted.set()

"""Finds users' own losses: in modules that they name on this machine, or by entry point."""

import importlib
import importlib.util
import sys
from collections.abc import Iterable
from importlib.metadata import entry_points
from pathlib import Path

from node_service.learners.glm.families.own import Loss, spec_of_loss
from node_service.learners.spec import Spec
from protocol.errors import InputError

GROUP = "onehop.learners"


def load_plugins(plugins: Iterable[str]) -> None:
    """Each is a module's name or a path ending in `.py`. Running it defines its losses."""
    for plugin in plugins:
        try:
            if plugin.endswith(".py"):
                _import_file(Path(plugin))
            else:
                importlib.import_module(plugin)
        except Exception as error:
            raise InputError(f"cannot load the plugin {plugin}: {error!r}") from None


def _import_file(path: Path) -> None:
    spec = importlib.util.spec_from_file_location(f"onehop_plugin_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)


def own_kinds() -> list[str]:
    return [*Loss.defined, *entry_points(group=GROUP).names]


def own_spec(kind: str) -> Spec | None:
    if kind not in Loss.defined:
        load_plugins(each.module for each in entry_points(group=GROUP, name=kind))
    return spec_of_loss(Loss.defined[kind]) if kind in Loss.defined else None

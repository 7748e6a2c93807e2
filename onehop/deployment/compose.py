"""A Docker Compose testbed for any job. A container gets only its own data and secret key."""

import ipaddress
import itertools
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import msgspec
import yaml

from node_service.data.feeds.address import Address
from node_service.learners.jobs import learner_settings
from node_service.service.site import Site
from onehop.jobs.job_file import toml_text
from onehop.jobs.plan import Plan
from onehop.runtime.web import make_token
from protocol.errors import InputError, quoted
from protocol.transport.addresses import is_loopback
from protocol.transport.key_files import secret_path
from protocol.transport.keys import COORDINATOR, make_key, names_for

_PORT = 7000
_DASHBOARD_PORT = 8000
_MARK = "# Written by `onehop compose`, which will write it again if asked.\n"
# The image's own user. Secret keys made by root are handed to it.
_IMAGE_USER = 10001

_TOKEN = "keys/http.token"
_PUBLISHED = "127.0.0.1:${ONEHOP_HTTP_PORT:-8000}:8000"

Service = dict[str, Any]


def write_testbed(plan: Plan, folder: Path, image: str, insecure: bool) -> Path:
    """Keys that are already in the folder are kept."""
    names = names_for(plan.job.network.nodes)
    services = {COORDINATOR: _coordinator(image)}
    published = {_DASHBOARD_PORT}
    mappings = {}
    for site in plan.sites:
        host = _host_name(site.name, services)
        services[host] = _Container(site, host, plan, folder, insecure).service(image)
        if site.mapping:
            mappings[folder / _mapping_file(host)] = toml_text(msgspec.to_builtins(site.mapping))
        if ports := [_publish(each, published) for each in site.sources if each.scheme == "tcp"]:
            services[host]["ports"] = ports
    volumes: dict[str, Any] = {f"{host}-state": {} for host in services}
    document = _escaped({"services": services, "volumes": volumes})
    document["services"][COORDINATOR]["ports"] = [_PUBLISHED]
    files = {
        folder / "job.toml": toml_text(_coordinators_job(plan)),
        folder / "docker-compose.yml": yaml.safe_dump(document, sort_keys=False, width=1000),
    } | mappings
    try:
        for path in files:
            if path.exists() and not path.read_bytes().startswith(_MARK.encode()):
                raise InputError(
                    f"{path} is not from onehop compose, so it is left: choose another --out"
                )
        for name in names:
            if make_key(folder / "keys", name) and os.getuid() == 0:
                os.chown(secret_path(folder / "keys", name), _IMAGE_USER, _IMAGE_USER)
        if make_token(folder / _TOKEN) and os.getuid() == 0:
            os.chown(folder / _TOKEN, _IMAGE_USER, _IMAGE_USER)
        for path, text in files.items():
            path.write_text(_MARK + text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    return folder / "docker-compose.yml"


def _mapping_file(host: str) -> str:
    return f"{host}.mapping.toml"


def _coordinators_job(plan: Plan) -> dict[str, Any]:
    document = plan.coordinators_document()
    document["network"]["addresses"] = {}
    return document


def _host_name(name: str, taken: dict[str, Service]) -> str:
    """A name that is safe in DNS, and does not read as a number."""
    stem = "node-" + (re.sub(r"[^a-z0-9]+", "-", name.lower())[:40].strip("-") or "x")
    candidates = (stem, *(f"{stem}-{at}" for at in range(2, len(taken) + 2)))
    return next(each for each in candidates if each not in taken)


def _publish(feed: Address, taken: set[int]) -> str:
    """At the feed's own address. If its port is taken on this machine, Docker picks another."""
    port = "" if feed.port in taken else feed.port
    taken.add(feed.port)
    try:
        host = ipaddress.ip_address(feed.host.replace("*", "0.0.0.0"))
    except ValueError:  # a name, which Docker does not take
        host = ipaddress.ip_address("127.0.0.1")
    return f"{host if host.version == 4 else f'[{host}]'}:{port}:{feed.port}"


def _escaped(value: Any) -> Any:
    """Compose would read `$` as a variable."""
    if isinstance(value, dict):
        return {key: _escaped(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_escaped(each) for each in value]
    return value.replace("$", "$$") if isinstance(value, str) else value


def _mount(source: Path | str, target: Path | str) -> dict[str, Any]:
    return {"type": "bind", "source": str(source), "target": str(target), "read_only": True}


def _service(image: str, name: str, command: list[str], mounts: list[Any]) -> Service:
    secret = secret_path(Path("keys"), name)
    return {
        "image": image,
        "user": f"{os.getuid()}:{os.getgid()}" if os.getuid() else f"{_IMAGE_USER}:{_IMAGE_USER}",
        "command": [*command, "--keys=/keys"],
        "volumes": [
            _mount("./keys/public", "/keys/public"),
            _mount(f"./{secret}", f"/{secret}"),
            *mounts,
        ],
        "restart": "unless-stopped",
    }


def _listen(service: Service, port: int, *status_flags: str) -> None:
    service["command"].append(f"--bind=tcp://0.0.0.0:{port}")
    status = ["onehop", "status", f"tcp://127.0.0.1:{port}", "--json", "--keys=/keys"]
    service["healthcheck"] = {
        "test": ["CMD", *status, *status_flags],
        "interval": "15s",
        "timeout": "15s",
        "start_period": "30s",
    }


def _coordinator(image: str) -> Service:
    command = ["coordinator", "/job.toml", "--state=/state", f"--http=0.0.0.0:{_DASHBOARD_PORT}"]
    mounts: list[Any] = [_mount(f"./{each}", f"/{each}") for each in ("job.toml", _TOKEN)]
    mounts.append(f"{COORDINATOR}-state:/state")
    service = _service(image, COORDINATOR, [*command, f"--http-token-file=/{_TOKEN}"], mounts)
    _listen(service, _PORT)
    return service


class _Container:
    """One node's service. Paths on this machine become paths in the container."""

    def __init__(self, site: Site, host: str, plan: Plan, folder: Path, insecure: bool) -> None:
        self._site = site
        self._host = host
        self._plan = plan
        self._insecure = insecure
        self._out = folder
        self._mounts: list[Any] = [f"{host}-state:/state"]

    def service(self, image: str) -> Service:
        site = self._site
        command = ["node", f"--name={site.name}", f"--coordinator=tcp://{COORDINATOR}:{_PORT}"]
        command += ["--state=/state", *map(self._source, site.sources)]
        if site.side_file and (named := learner_settings(self._plan.job).side_file(site.name)):
            command.append(f"--{named[0]}={self._lend(site.side_file)}")
        if site.history:
            command.append(f"--history={self._lend(site.history)}")
        if site.mapping:
            self._mounts.append(_mount(f"./{_mapping_file(self._host)}", "/mapping.toml"))
            command.append("--mapping=/mapping.toml")
        command += [f"--output={self._output(each)}" for each in site.outputs]
        if self._insecure:
            command.append("--insecure")
        service = _service(image, site.name, command, self._mounts)
        if any(each.is_mqtt for each in (*site.sources, *site.outputs)):
            # With no value, Compose passes on its own, so the password is in no file.
            service["environment"] = ["ONEHOP_MQTT_PASSWORD"]
        if site.name in (self._plan.job.network.dial_only or ()):
            service["command"].append("--dial-only")
        else:
            taken = {source.port for source in site.sources}
            port = next(each for each in itertools.count(_PORT) if each not in taken)
            service["command"].append(f"--advertise=tcp://{self._host}:{port}")
            _listen(service, port, f"--node={site.name}")
        return service

    def _lend(self, path: Path) -> str:
        if not path.exists():
            raise InputError(f"no such file: {path}")
        inside = f"/data/{len(self._mounts)}"
        self._mounts.append(_mount(path.resolve(), inside))
        return inside

    def _source(self, source: Address) -> str:
        if source.scheme == "file":
            inside = self._lend(source.path)
            return (
                f"--feed=file:{inside}?rate={source.rate!r}" if source.rate else f"--data={inside}"
            )
        if source.scheme == "follow":
            rotated = f"?rotated={self._lend(source.files['rotated'])}" if source.files else ""
            return f"--feed=follow:{self._followed(source.path)}{rotated}"
        if source.scheme == "stdin":
            raise InputError(
                f"node {quoted(self._site.name)}: a container has no standard input to read"
            )
        is_open = source.scheme == "tcp" or (source.scheme == "zmq" and not source.publisher)
        if is_open and not self._insecure:
            raise InputError(
                f"in a container, the feed {source} is open to others: this needs --insecure"
            )
        url = f"tcp://0.0.0.0:{source.port}" if source.scheme == "tcp" else self._url(source)
        return f"--feed={url}"

    def _followed(self, path: Path) -> str:
        """Rotation shows only through the folder, so that is lent, if the node has it to itself."""
        folder = path.resolve().parent
        sites = (site for site in self._plan.sites if site is not self._site)
        others = [source.path for site in sites for source in site.sources if not source.host]
        private = (*others, self._plan.folder, self._out)
        if any(each.resolve().is_relative_to(folder) for each in private):
            return self._lend(path)
        return f"{self._lend(folder)}/{quote(path.name)}"

    def _output(self, output: Address) -> str:
        if output.host:
            return self._url(output)
        return "-" if output.scheme == "stdin" else f"/state/{output.path.name}"

    def _url(self, address: Address) -> str:
        if is_loopback(address.endpoint):
            raise InputError(
                f"{address} is on this machine's loopback, which a container cannot reach"
            )
        if address.password:
            raise InputError(
                f"{address}: give its password as password_file or in ONEHOP_MQTT_PASSWORD, "
                "to keep it out of the YAML"
            )
        options = {option: self._lend(path) for option, path in address.files.items()}
        options |= {"publisher": address.publisher} if address.publisher else {}
        options |= {"client_id": address.client_id} if address.client_id else {}
        user = f"{quote(address.user, safe='')}@" if address.user else ""
        place = address.endpoint.removeprefix("tcp://")
        return (
            f"{address.scheme}://{user}{place}/{quote(address.topic)}?{urlencode(options)}".rstrip(
                "?"
            )
        )

"""`--install`: a command becomes a systemd service, the system's for root and else the user's."""

import os
import pwd
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from onehop.deployment import units
from onehop.deployment.records import write_record
from protocol.errors import InputError, quoted, trying_to
from protocol.storage import path_safe, write_atomically
from protocol.transport import key_files
from protocol.transport.keys import COORDINATOR

_ACCOUNT = "onehop"
# Secrets that a command takes from its environment.
_VARIABLES = ("ONEHOP_MQTT_PASSWORD", "ONEHOP_HTTP_TOKEN")
_PROGRAM = (sys.executable, "-P", "-m", "onehop")
_CAN_USE = """
import os, sys, onehop
for mode, path in zip(sys.argv[1::2], sys.argv[2::2]):
    if not os.access(path, int(mode)):
        sys.exit(f"cannot use {path}")
"""


@dataclass(frozen=True)
class Places:
    """Where services keep their settings, their state and their units."""

    settings: Path
    state: Path
    units: Path
    is_system: bool

    @classmethod
    def of_caller(cls) -> "Places":
        if os.getuid() == 0:
            units = Path("/etc/systemd/system")
            return cls(Path("/etc/onehop"), Path("/var/lib/onehop"), units, is_system=True)
        settings = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
        state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
        return cls(settings / "onehop", state / "onehop", settings / "systemd" / "user", False)


class Service:
    """A node of this name, or with none the coordinator."""

    def __init__(self, name: str | None) -> None:
        self._places = places = Places.of_caller()
        self._name = name or COORDINATOR
        self._description = f"onehop node {quoted(name)}" if name else "onehop coordinator"
        self.unit = units.node_unit_name(name) if name else "onehop-coordinator.service"
        self.folder = places.settings / path_safe(self._name)
        self.keys = self.folder / "keys"
        self.state = places.state / path_safe(self._name)
        self._unit_path = places.units / self.unit

    def check(self) -> None:
        """Before anything is changed."""
        if not shutil.which("systemctl"):
            raise InputError("--install needs systemd, and this host has no systemctl")
        path = self._unit_path
        with trying_to(f"write {path}"):
            if path.exists() and not path.read_bytes().startswith(units.MARK.encode()):
                raise InputError(f"{path} is not from --install, so it is left: move it away first")

    def take_keys(self, source: Path) -> None:
        """A copy of all that is public, and of its own secret key alone."""
        if source.resolve() == self.keys.resolve():
            return
        paths = [*source.glob("public/*"), *source.glob("admitted/*")]
        paths += [*source.glob("coordinator.json"), key_files.secret_path(source, self._name)]
        with trying_to(f"write {self.keys}"):
            for stale in self.keys.glob("public/*.pub"):
                if not (source / "public" / stale.name).exists():
                    stale.unlink()
            for path in filter(Path.is_file, paths):
                copy = self.keys / path.relative_to(source)
                copy.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                write_atomically(copy, path.read_bytes(), mode=0o600)

    def take_file(self, name: str, content: bytes) -> Path:
        """A file for this service alone to read."""
        path = self.folder / "files" / name
        with trying_to(f"write {path}"):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(path, content, mode=0o600)
        return path

    def install(
        self, arguments: Sequence[str], folder: Path, reads: Sequence[Path], writes: Sequence[Path]
    ) -> Iterator[str]:
        """Write the unit, enable it and start it. Yields what the user should know.

        Args:
            arguments: Those of `onehop`.
            folder: Where relative paths among them start.
            reads: The files that it must be able to read.
            writes: The folders in which it must be able to write. Missing ones are made.
        """
        writes = list(dict.fromkeys(writes))
        reads = [folder, *(each for each in reads if not each.is_relative_to(self.folder))]
        made = [each for each in writes if self._is_its_own(each) or not each.exists()]
        sandbox = None
        with trying_to(f"write {self.folder}"):
            for path in (self.folder, *made):
                _make_folder(path)
            if self._places.is_system:
                # A folder that is made now will be handed over, so it need only be reached.
                parents = [each.parent for each in made if not self._is_its_own(each)]
                existing = [each for each in writes if each not in made]
                user, why = _choose_user([*reads, *parents], existing)
                if why:
                    yield f"It will run as {user}, because {why}."
                for path in (self.keys, self.folder / "files", *made):
                    _hand_over(path, user)
                sandbox = units.Sandbox(user, [Path(sys.prefix), *reads], writes)
        self._write_unit(arguments, folder, sandbox)
        yield f"Wrote {self._unit_path}."
        yield from self._start()

    def _is_its_own(self, path: Path) -> bool:
        return path == self.state or path.is_relative_to(self.folder)

    def _write_unit(
        self, arguments: Sequence[str], folder: Path, sandbox: units.Sandbox | None
    ) -> None:
        environment_file = self.folder / "environment"
        command = [*_PROGRAM, *arguments]
        text = units.unit_text(self._description, command, folder, environment_file, sandbox)
        variables = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
        write_record(self.folder, arguments, folder)
        with trying_to(f"write {self._unit_path}"):
            if variables:
                content = os.fsencode(units.environment_text(variables))
                write_atomically(environment_file, content, mode=0o600)
            self._unit_path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._unit_path, text.encode(), mode=0o644)

    def _start(self) -> Iterator[str]:
        systemctl = ["systemctl"] if self._places.is_system else ["systemctl", "--user"]
        _run(*systemctl, "enable", self.unit)
        if self._places.is_system and not Path("/run/systemd/system").is_dir():
            yield f"Enabled {self.unit}. systemd is not running, so it will start at the next boot."
            return
        _run(*systemctl, "daemon-reload")
        _run(*systemctl, "restart", self.unit)
        yield f"Enabled and started {self.unit}. To check it: onehop doctor"
        if not self._places.is_system:
            yield "To keep it running after you log out: loginctl enable-linger"


def _run(*command: str) -> None:
    with trying_to(f"run {command[0]}"):
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise InputError(f"`{' '.join(command)}` failed: {' '.join(done.stderr.split())}")


def _make_folder(path: Path) -> None:
    """Whatever the caller's umask, the service must be able to pass through."""
    if not path.exists():
        _make_folder(path.parent)
        path.mkdir()
        path.chmod(0o755)


def _hand_over(path: Path, user: str) -> None:
    account = pwd.getpwnam(user)
    if path.exists():
        for each in (path, *path.rglob("*")):
            os.chown(each, account.pw_uid, account.pw_gid, follow_symlinks=False)
        path.chmod(0o750)


def _choose_user(reads: Sequence[Path], writes: Sequence[Path]) -> tuple[str, str]:
    """An account of onehop's own if that will do, and else the caller's, with the reason."""
    try:
        pwd.getpwnam(_ACCOUNT)
    except KeyError:
        useradd = shutil.which("useradd") or "/usr/sbin/useradd"
        _run(useradd, "--system", "--no-create-home", "--shell=/usr/sbin/nologin", _ACCOUNT)
    why = _why_unfit(_ACCOUNT, reads, writes)
    if not why:
        return _ACCOUNT, ""
    caller = os.environ.get("SUDO_USER")
    return caller if caller and not _why_unfit(caller, reads, writes) else "root", why


def _why_unfit(user: str, reads: Sequence[Path], writes: Sequence[Path]) -> str:
    """Only a process of that user can tell, since groups and access lists have a say."""
    # A file that is not there yet needs only its folder.
    reads = [next(filter(Path.exists, (each, *each.parents))) for each in reads]
    modes = [(os.X_OK if each.is_dir() else os.R_OK, each) for each in reads]
    modes += [(os.W_OK | os.X_OK, each) for each in writes]
    try:
        account = pwd.getpwnam(user)
        done = subprocess.run(
            [sys.executable, "-P", "-c", _CAN_USE, *(str(word) for pair in modes for word in pair)],
            user=account.pw_uid,
            group=account.pw_gid,
            extra_groups=os.getgrouplist(user, account.pw_gid),
            env={},
            cwd="/",
            capture_output=True,
            text=True,
        )
    except (OSError, KeyError):
        return f"the user {user} cannot run {sys.executable}"
    if done.returncode == 0:
        return ""
    if done.stderr.startswith("cannot use"):
        return f"the user {user} {done.stderr.strip()}"
    return f"the user {user} cannot run {sys.executable}"

"""The text of a systemd unit. Whatever a user's words hold, systemd reads them back unchanged."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import InputError, quoted

MARK = "# Written by `onehop --install`, which will write it again if asked.\n"

_LONGEST_INSTANCE = 200
_TEMPORARY = ("/tmp", "/var/tmp")


@dataclass(frozen=True)
class Sandbox:
    """Everything is read-only but `writes`. Only a unit of the system's own can have one."""

    user: str
    reads: Sequence[Path]
    writes: Sequence[Path]


def node_unit_name(name: str) -> str:
    """As `systemd-escape` would have it, but a hyphen stays a hyphen."""
    instance = "".join(
        chr(byte) if re.fullmatch(rb"[\w:.-]", bytes([byte])) else f"\\x{byte:02x}"
        for byte in name.encode()
    )
    if len(instance) > _LONGEST_INSTANCE:
        instance = hashlib.sha256(name.encode()).hexdigest()[:16]
    return f"onehop-node@{instance}.service"


def unit_text(
    description: str,
    command: Sequence[str],
    folder: Path,
    environment_file: Path,
    sandbox: Sandbox | None,
) -> str:
    program, *arguments = command
    # systemd looks for variables in the arguments, and not in the program's path.
    words = [program, *(each.replace("$", "$$") for each in arguments)]
    lines = [
        "[Unit]",
        f"Description={_bare(description)}",
        "Wants=network-online.target",
        "After=network-online.target",
        "",
        "[Service]",
        f"ExecStart={' '.join(map(_word, words))}",
        "ExecReload=/bin/kill -HUP $MAINPID",
        f"WorkingDirectory={_bare(f'{folder}/'.replace('//', '/'))}",
        f"EnvironmentFile=-{_bare(_unglobbed(str(environment_file)))}",
        "# Even after bad input, since a busy port or a missing file may pass.",
        "Restart=always",
        "RestartSec=5",
        "NoNewPrivileges=yes",
        *(_sandbox_lines(sandbox) if sandbox else ()),
        "",
        "[Install]",
        f"WantedBy={'multi-user' if sandbox else 'default'}.target",
    ]
    return MARK + "\n".join(lines) + "\n"


def _sandbox_lines(sandbox: Sandbox) -> list[str]:
    paths = [each.resolve() for each in (*sandbox.reads, *sandbox.writes)]
    uses_temporary = any(path.is_relative_to(each) for path in paths for each in _TEMPORARY)
    return [
        f"User={_bare(sandbox.user)}",
        "ProtectSystem=strict",
        "ProtectHome=read-only",
        # A /tmp of its own would hide the user's files there.
        f"PrivateTmp={'no' if uses_temporary else 'yes'}",
        *(f"ReadWritePaths={_word(str(each))}" for each in sandbox.writes),
    ]


def environment_text(variables: Mapping[str, str]) -> str:
    escaped = {name: re.sub(r'(["\\$`])', r"\\\1", value) for name, value in variables.items()}
    return "".join(f'{name}="{value}"\n' for name, value in escaped.items())


def _bare(text: str) -> str:
    """For a setting that takes the rest of its line."""
    if not text.isprintable():
        raise InputError(f"{quoted(text)} cannot be written in a systemd unit")
    return text.replace("%", "%%")


def _word(text: str) -> str:
    text = _bare(text)
    if re.fullmatch(r"[\w@%$+=:,./-]+", text):
        return text
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def _unglobbed(path: str) -> str:
    return re.sub(r"([*?\[\\])", r"\\\1", path)

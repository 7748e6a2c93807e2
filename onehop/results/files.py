"""Results on disk."""

import json
import tempfile
from pathlib import Path

import msgspec

from node_service.data.tables.text import read_text
from protocol.errors import InputError, trying_to
from protocol.limits import MAX_RESULT_BYTES
from protocol.result import FORMAT, Result
from protocol.storage import check_format, write_atomically

FILE_NAME = "result.json"


def to_json(result: Result) -> str:
    """In ASCII, so that no terminal or editor can change a name."""
    return json.dumps(msgspec.to_builtins(result), indent=1)


def prepare_folder(folder: Path) -> None:
    """Find out before the work is done whether it could be saved."""
    with trying_to(f"write in {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def save_result(result: Result, folder: Path) -> Path:
    return save_file(folder / FILE_NAME, to_json(result).encode() + b"\n")


def save_file(path: Path, content: bytes) -> Path:
    """An earlier one is replaced whole or not at all."""
    prepare_folder(path.parent)
    with trying_to(f"write {path}"):
        write_atomically(path, content)
    return path


def load_result(path: Path) -> Result:
    """From a file, or from the folder that `--out` was given."""
    path = path / FILE_NAME if path.is_dir() else path
    text = read_text(path, MAX_RESULT_BYTES)
    try:
        check_format(text, FORMAT, path, "result")
        return msgspec.json.decode(text, type=Result)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(f"{path} is not a onehop result: {error}") from None

"""Followed files under a real logrotate."""

import signal
import subprocess

import pytest

from tests.support.cli import need
from tests.support.live import LiveNode, lines

WAYS = {
    "renamed": "create",
    "copytruncate": "copytruncate",
    "extension": "create\nextension .log",
    "olddir": "copytruncate\nolddir old\ncreateolddir",
    "xz": "create\ncompress\ncompresscmd /usr/bin/xz\ncompressext .xz",
    "gzip, later": "copytruncate\ncompress\ndelaycompress",
}


class Log:
    """Its header is in another order than the job's, and is written once."""

    def __init__(self, folder, way):
        need("logrotate", "xz")
        self.folder = folder
        self.path = folder / "sensor.log"
        self.path.write_text("y,x\n")
        self.rows = 0
        (folder / "rules").write_text(f"{self.path} {{\nrotate 5\n{way}\n}}\n")
        (folder / "rules").chmod(0o644)

    def write(self, count):
        with self.path.open("a") as file:
            for line in lines(self.rows, count).split():
                print(*reversed(line.split(",")), sep=",", file=file)
        self.rows += count

    def rotate(self):
        command = ["logrotate", "--force", "--state", "rotations", "rules"]
        subprocess.run(command, cwd=self.folder, check=True)


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_every_row_is_found_after_rotations_while_behind_and_while_down(spawn, tmp_path, way):
    log = Log(tmp_path, way)
    start = (spawn, tmp_path, f"follow:{log.path}", "--state", tmp_path / "state")
    log.write(10)
    node = LiveNode(*start)
    node.has_read(10)

    node.process.send_signal(signal.SIGSTOP)
    log.write(3_000)
    log.rotate()
    log.write(7)
    node.process.send_signal(signal.SIGCONT)
    node.has_read(log.rows)

    node.stop()
    for count in (11, 13):
        log.write(count)
        log.rotate()
    log.write(5)
    node = LiveNode(*start)
    line = pytest.approx([2, 1], abs=1e-4)
    node.when(lambda node: (node.rows, node.skipped, node.estimate) == (log.rows, 0, line))
    assert node.warnings == []


def test_with_no_state_the_header_is_found_in_a_rotated_copy(spawn, tmp_path):
    log = Log(tmp_path, "create")
    log.write(10)
    log.rotate()
    log.write(20)
    node = LiveNode(spawn, tmp_path, f"follow:{log.path}")
    node.when(lambda node: node.rows == 20 and node.estimate == pytest.approx([2, 1], abs=1e-4))


def test_rows_that_no_copy_holds_are_said_to_be_lost(spawn, tmp_path):
    log = Log(tmp_path, "copytruncate\nrotate 0")
    start = (spawn, tmp_path, f"follow:{log.path}", "--state", tmp_path / "state")
    log.write(10)
    node = LiveNode(*start)
    node.has_read(10)
    node.stop()
    log.write(10)
    log.rotate()
    log.write(4)
    node = LiveNode(*start)
    node.has_read(14)
    node.warns("are lost")

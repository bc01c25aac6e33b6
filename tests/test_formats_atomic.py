import errno
import os

import pytest

from jaxprune import InputError, JaxpruneError
from jaxprune.atomic import atomic_write, check_writable


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "out").write_text("earlier")
    return tmp_path / "out"


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_file_changes_only_at_the_end_and_keeps_its_mode_and_links(tmp_path, earlier):
    earlier.chmod(0o640)
    (tmp_path / "link").symlink_to(earlier)
    with atomic_write(tmp_path / "link") as file:
        file.write("später\n")
        file.flush()
        assert earlier.read_text() == "earlier"
    assert earlier.read_bytes() == "später\n".encode() and earlier.stat().st_mode & 0o777 == 0o640
    assert (tmp_path / "link").is_symlink() and len(contents(tmp_path)) == 2


def test_full_disk_leaves_the_earlier_file(tmp_path, earlier, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(JaxpruneError, match=r"out: No space left.*unchanged"), atomic_write(earlier, True) as file:
        file.write(b"later")
    assert contents(tmp_path) == {"out": "earlier"}


def test_interrupt_leaves_the_earlier_file(tmp_path, earlier):
    with pytest.raises(KeyboardInterrupt), atomic_write(earlier) as file:
        file.write("later")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"out": "earlier"}


def test_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(tmp_path / "pipe") as file:
            file.write("through")
        assert reader.read() == b"through" and (tmp_path / "pipe").is_fifo()


def test_check_writable(tmp_path, earlier):
    check_writable(earlier)
    check_writable(tmp_path / ("n" * 255))
    for name, message in [("no/out", "does not exist"), (".", "a folder"), ("out/x", "Not a dir"), ("n" * 300, "long")]:
        with pytest.raises(InputError, match=message):
            check_writable(tmp_path / name)
    assert contents(tmp_path) == {"out": "earlier"}


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_a_redirected_stream_is_added_to_and_not_replaced(tmp_path):
    log = tmp_path / "log"
    log.write_text("earlier\n")
    with open(log, "a") as redirected, atomic_write(f"/dev/fd/{redirected.fileno()}") as file:
        file.write("later\n")
    assert log.read_text() == "earlier\nlater\n"

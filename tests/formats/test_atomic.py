import os
from unittest.mock import Mock

import pytest
from full_disk import fail_call

from jaxprune import InputError, JaxpruneError
from jaxprune.atomic import all_or_nothing, atomic_write, check_writable, remove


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
    fail_call(monkeypatch, "fsync", 1)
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


def change_four_files(folder):
    with all_or_nothing():
        remove(folder / "stale")
        for name in ("out", "new", "last", "out"):
            with all_or_nothing(), atomic_write(folder / name) as file:
                file.write("later")
        assert (folder / "out").read_text() == "earlier" and (folder / "stale").exists()


@pytest.fixture
def three_files(tmp_path):
    for name in ("out", "last", "stale"):
        (tmp_path / name).write_text("earlier")
    return contents(tmp_path)


def test_files_change_together(tmp_path, three_files):
    change_four_files(tmp_path)
    assert contents(tmp_path) == dict.fromkeys(["out", "new", "last"], "later")


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("failing", [1, 2, 3])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_failure_at_any_step_leaves_every_earlier_file(tmp_path, three_files, monkeypatch, step, failing, has_links):
    fail_call(monkeypatch, step, failing)
    if not has_links:
        monkeypatch.setattr(os, "link", Mock(side_effect=PermissionError))
    with pytest.raises(JaxpruneError, match="No space left"):
        change_four_files(tmp_path)
    assert contents(tmp_path) == three_files

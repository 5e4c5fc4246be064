"""One scan at a time in a folder, and files that survive a power cut."""

import errno
import os
import stat
import subprocess
import sys

import pytest

import nptf_rs as nptf
from nptf_rs.runtime.files import write_atomically
from nptf_rs.store import lock
from nptf_rs.store.run_folder import RunFolder
from support import environment

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="/proc, and syncs of folders")

HOLDER = """
import sys
from nptf_rs.store import lock, run_folder as folder
lock.BEAT_SECONDS = 0.01
with folder.RunFolder(sys.argv[1]).claimed():
    print("claimed", flush=True)
    sys.stdin.read()
"""


def claim(folder):
    with RunFolder(folder).claimed():
        return sorted(path.name for path in folder.iterdir())


@pytest.fixture(autouse=True)
def impatience(monkeypatch):
    monkeypatch.setattr(lock, "_DYING_SECONDS", 0.0)


def move_to_another_node(monkeypatch):
    monkeypatch.setattr(lock.platform, "node", lambda: "another-node")


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_needs_no_locks_of_its_own(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    for name in ("fcntl.flock", "fcntl.lockf", "os.link"):
        monkeypatch.setattr(name, refuse)
    with RunFolder(tmp_path).claimed(), pytest.raises(nptf.RunError, match="another scan"):
        claim(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_a_live_scan_keeps_its_folder_and_a_killed_one_does_not(
    is_elsewhere, tmp_path, monkeypatch
):
    if is_elsewhere:
        move_to_another_node(monkeypatch)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        assert holder.stdout.readline() == b"claimed\n"
        with pytest.raises(nptf.RunError, match=f"another scan is running.*process {holder.pid}"):
            claim(tmp_path)
        holder.kill()
    # On its own node, a dead owner is not waited for.
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.2 if is_elsewhere else float("inf"))
    assert claim(tmp_path) == [".lock.2"]


def test_a_suspended_scan_that_lost_its_folder_writes_no_more(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 1000)
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0)
    first, second = RunFolder(tmp_path), RunFolder(tmp_path)
    with first.claimed():
        move_to_another_node(monkeypatch)
        with second.claimed():
            second.write_checkpoint({"format_version": 2}, {"by": 2})
            with pytest.raises(nptf.RunError, match="lost its lock"):
                first.write_checkpoint({"format_version": 2}, {"by": 1})
    assert first.read_checkpoint()[1] == {"by": 2}


def test_of_two_that_find_a_lock_abandoned_one_gets_it(tmp_path, monkeypatch):
    (tmp_path / ".lock.1").touch()
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0)
    slow, quick = lock.FolderLock(tmp_path), lock.FolderLock(tmp_path)
    usual = slow._is_abandoned

    def overtaken(path):
        verdict = usual(path)
        quick.acquire()
        return verdict

    slow._is_abandoned = overtaken
    with pytest.raises(nptf.RunError, match="another scan is running"):
        slow.acquire()
    quick.check()
    quick.release()


def test_each_rename_is_followed_by_a_sync_of_its_folder(tmp_path, monkeypatch):
    listings = []

    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            listings.append(sorted(n for n in os.listdir(descriptor) if not n.startswith(".")))

    monkeypatch.setattr(os, "fsync", sync)
    RunFolder(tmp_path).commit({"marker": b"old"})
    listings.clear()
    RunFolder(tmp_path).commit({"data": b"new", "marker": b"new"})
    assert listings == [["marker"], [], ["data"], ["data", "marker"], ["data", "marker"]]


def test_a_folder_that_cannot_be_synced_is_still_written(tmp_path, monkeypatch):
    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))

    monkeypatch.setattr(os, "fsync", sync)
    write_atomically(tmp_path / "file", b"data")
    assert (tmp_path / "file").read_bytes() == b"data"

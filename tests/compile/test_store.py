"""The folder of compiled code, whatever happens to it."""

import errno
import gc
import os
import resource
from pathlib import Path

import jax
import pytest

from hybjax._compile import collecting_rarely, keys, store
from hybjax._native import Image, ObjectFile, cpu
from hybjax._native.machine import machine

FILES = ObjectFile("inner", ("sin",), b"\n\0code"), ObjectFile("outer", (), bytes(1000))
IMAGE, KEY, OTHER = Image("kernel", 4, 128, FILES), "a" * 64, "b" * 64


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HYBJAX_CACHE", str(tmp_path / "kept"))
    monkeypatch.setattr(store, "_in_memory", {})
    return tmp_path / "kept"


def from_disk(key=KEY):
    store._in_memory.clear()
    return store.find(key)


def test_an_entry_comes_back_whole_from_a_private_file(folder):
    store.keep(KEY, IMAGE)
    assert from_disk() == IMAGE and from_disk(OTHER) is None
    (entry,) = folder.iterdir()
    assert [path.stat().st_mode & 0o777 for path in (folder, entry)] == [0o700, 0o600]


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[:20], lambda x: x[:-1], lambda x: x[:-1] + b"!", lambda x: x + x],
)
def test_what_a_kill_or_a_fault_left_is_ignored_and_replaced(damage, folder):
    store.keep(KEY, IMAGE)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert from_disk() is None
    store.keep(KEY, IMAGE)
    assert from_disk() == IMAGE and list(folder.iterdir()) == [entry]


def test_an_entry_under_another_name_is_refused(folder):
    store.keep(KEY, IMAGE)
    (entry,) = folder.iterdir()
    entry.rename(entry.with_stem(OTHER))
    assert from_disk(OTHER) is None


def test_what_others_could_have_written_is_not_run(folder, caplog, monkeypatch):
    store.keep(KEY, IMAGE)
    (entry,) = folder.iterdir()
    entry.chmod(0o660)
    assert from_disk() is None
    entry.chmod(0o600)
    folder.chmod(0o777)
    assert from_disk() is None and "other users can write" in caplog.text
    folder.chmod(0o700)
    assert from_disk() == IMAGE
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert from_disk() is None


def test_the_entries_used_longest_ago_go_first_and_other_files_stay(folder, monkeypatch):
    store.keep(KEY, IMAGE)
    store.keep(OTHER, IMAGE)
    for age, entry in enumerate(sorted(folder.iterdir())):
        os.utime(entry, (age, age))
    monkeypatch.setattr(store, "MOST_BYTES", 2.5 * entry.stat().st_size)
    (folder / "notes.kernel").write_bytes(bytes(10_000))
    assert from_disk() == IMAGE
    store.keep("c" * 64, IMAGE)
    assert sorted(path.name[0] for path in folder.iterdir()) == ["a", "c", "n"]


def test_a_full_disk_keeps_the_kernel_in_memory_and_leaves_nothing(folder):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        store.keep(KEY, IMAGE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert store.find(KEY) == IMAGE and not list(folder.iterdir())


def test_a_read_only_disk_is_still_read(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    store.keep(KEY, IMAGE)
    for name in ("open", "utime", "unlink", "mkdir"):
        monkeypatch.setattr(os, name, refuse)
    store.keep(OTHER, IMAGE)
    assert from_disk() == IMAGE and from_disk(OTHER) is None


def test_a_file_in_the_folder_s_place_only_costs_speed(folder):
    folder.write_text("mine")
    store.keep(KEY, IMAGE)
    assert from_disk() is None and folder.read_text() == "mine"


def test_which_folder_is_chosen(monkeypatch):
    def chosen(**settings):
        with monkeypatch.context() as patch:
            values = jax.config.values | settings
            patch.setattr(type(jax.config), "values", values)
            return store.chosen_folder()

    monkeypatch.setenv("HYBJAX_CACHE", "off")
    assert chosen() is None
    monkeypatch.setenv("HYBJAX_CACHE", "/named")
    assert chosen(jax_compilation_cache_dir="/jax") == Path("/named")
    monkeypatch.delenv("HYBJAX_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", "/usual")
    assert chosen(jax_compilation_cache_dir="/jax") == Path("/jax/hybjax")
    assert chosen() == chosen(jax_compilation_cache_dir="gs://far") == Path("/usual/hybjax")
    assert chosen(jax_enable_compilation_cache=False) is None


def test_a_key_covers_the_batch_the_settings_the_versions_and_the_processor(monkeypatch):
    key = lambda program="a", batched=(True,), force=False: keys.key_of(
        program, batched, force, cpu.identity()
    )
    found = [key(), key("b"), key(batched=(False,)), key(force=True)]
    with jax.threefry_partitionable(False):
        found.append(key())
    with jax.log_compiles():
        assert key() == found[0]
    monkeypatch.setattr(keys, "_versions", lambda: ["others"])
    found.append(key())
    monkeypatch.setattr(machine(), "identity", "another")
    found.append(key())
    assert len(set(found)) == len(found)


def test_the_collector_gets_its_thresholds_back():
    before = gc.get_threshold()
    with pytest.raises(KeyError), collecting_rarely():
        with collecting_rarely():
            pass
        assert gc.isenabled() and gc.get_threshold()[0] > before[0]
        raise KeyError
    assert gc.get_threshold() == before

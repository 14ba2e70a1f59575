"""Kernels by their keys, in this process and in a folder that later processes read.

An entry on disk is one file: a checksum, a line of JSON, and the machine code. It is written under
its final name, so there are no temporary files and no locks. One that is incomplete or damaged
fails its checksum, and is replaced. No failure of the disk is an error: the kernel is compiled.
"""

import contextlib
import functools
import hashlib
import io
import json
import logging
import os
import stat
import sys
from pathlib import Path

import jax

from .._native import Image, ObjectFile
from . import keys

_logger = logging.getLogger("hybjax")

# Beyond so many bytes, the entries that were used longest ago are deleted.
MOST_BYTES = 2**28
_SUFFIX = ".kernel"
# The pattern of an entry's name. Any other file in the folder is left alone.
_ENTRIES = "[0-9a-f]" * 64 + _SUFFIX
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_in_memory: dict[str, Image] = {}


def find(key: str) -> Image | None:
    if key not in _in_memory:
        with contextlib.suppress(OSError):
            if image := _read(key):
                _in_memory[key] = image
    return _in_memory.get(key)


def keep(key: str, image: Image) -> None:
    _in_memory[key] = image
    with contextlib.suppress(OSError):
        _write(key, image)


def chosen_folder() -> Path | None:
    """Where the entries belong, or None if nothing is to be kept."""
    if chosen := os.environ.get("HYBJAX_CACHE"):
        return None if chosen.lower() == "off" else Path(os.path.expanduser(chosen))
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    of_jax = str(settings["jax_compilation_cache_dir"] or "")
    if of_jax and "://" not in of_jax:
        return Path(of_jax, "hybjax")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    for folder in (os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser(usual)):
        if os.path.isabs(folder):
            return Path(folder, "hybjax")
    return None


def _path(key: str) -> Path | None:
    """The file of an entry, in a folder that is the user's own. Raises if there can be none."""
    folder = chosen_folder()
    if folder is None or keys.SOURCE is None:
        return None
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat(), stat.S_IWOTH):
        _warn_of(folder)
        return None
    return folder / (key + _SUFFIX)


def _is_private(status: os.stat_result, forbidden: int) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & forbidden


@functools.cache
def _warn_of(folder: Path) -> None:
    _logger.warning(
        "Compiled code is not kept in %s, as other users can write there. Set HYBJAX_CACHE to a "
        "folder of your own, or to off.",
        folder,
    )


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key too, so that an entry under another's name is refused."""
    return hashlib.sha256(key.encode() + content).digest()


def _read(key: str) -> Image | None:
    path = _path(key)
    if path is None:
        return None
    with path.open("rb") as file:
        # The code will be run, and the user's group may be able to write in the folder.
        if not _is_private(os.fstat(file.fileno()), stat.S_IWGRP | stat.S_IWOTH):
            return None
        checksum = file.read(_CHECKSUM_BYTES)
        content = file.read()
    if checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return _decode(content)


def _write(key: str, image: Image) -> None:
    path = _path(key)
    if path is None:
        return
    content = _encode(image)
    # A new file, as another process may be reading the old one. If it is writing one, this fails.
    path.unlink(missing_ok=True)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with open(descriptor, "wb") as file:
            file.write(_checksum(key, content) + content)
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    _trim(path.parent)


def _trim(folder: Path) -> None:
    entries = []
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _encode(image: Image) -> bytes:
    files = [(file.symbol, file.externs, len(file.code)) for file in image.files]
    header = json.dumps([image.name, image.lanes, image.workspace, files])
    return b"".join([header.encode(), b"\n", *(file.code for file in image.files)])


def _decode(content: bytes) -> Image:
    stream = io.BytesIO(content)
    name, lanes, workspace, listed = json.loads(stream.readline())
    files = [ObjectFile(symbol, tuple(externs), stream.read(n)) for symbol, externs, n in listed]
    return Image(name, lanes, workspace, tuple(files))

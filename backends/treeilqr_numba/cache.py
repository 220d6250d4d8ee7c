"""Object code on disk, by a hash of all that went into it. Any failure costs a recompile and no more."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path


def directory() -> Path:
    if chosen := os.environ.get("TREEILQR_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "treeilqr"


def read(key: str) -> bytes | None:
    try:
        content = (directory() / f"{key}.o").read_bytes()
    except (OSError, RuntimeError):  # the latter if there is no home directory
        return None
    return content[32:] if content[:32] == _checksum(key, content[32:]) else None


def write(key: str, code: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        folder = directory()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A rename is atomic, so that another process never reads half a file.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch) / "draft"
            draft.write_bytes(_checksum(key, code) + code)
            draft.replace(folder / f"{key}.o")


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()

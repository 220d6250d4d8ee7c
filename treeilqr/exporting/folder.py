"""Write a set of files whole or not at all, and never over anybody's work."""

import hashlib
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

_MARK = "Written by treeilqr, which replaces this file unless you change it."
"""Later releases must still recognise the first line that `_signed` makes of this."""


def write_folder(folder: Path, files: Mapping[str, str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Export to a folder.")
    if foreign := [name for name in files if _is_foreign(folder / name)]:
        raise FileExistsError(
            f"{folder} already has {', '.join(foreign)}, which no export wrote, or which was changed since. "
            "Nothing was written. Move that away, or export to another folder."
        )
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as temporary:
            _replace(folder, Path(temporary), files)
    except BaseException:
        for path in missing:
            if path.is_dir() and not any(path.iterdir()):
                path.rmdir()
        raise


def _replace(folder: Path, temporary: Path, files: Mapping[str, str]) -> None:
    for name, text in files.items():
        (temporary / name).write_bytes(_signed(name, text.encode()))
        if (folder / name).exists():
            shutil.copy2(folder / name, temporary / f"old {name}")
    try:
        for name in files:
            (temporary / name).replace(folder / name)
    except BaseException:
        for name in (name for name in files if not (temporary / name).exists()):
            if (old := temporary / f"old {name}").exists():
                shutil.move(old, folder / name)
            else:
                (folder / name).unlink()
        raise


def _signed(name: str, content: bytes) -> bytes:
    line = f"{_MARK} {hashlib.sha256(content).hexdigest()[:16]}"
    return (f"/* {line} */\n" if name.endswith((".c", ".h")) else f"# {line}\n").encode() + content


def _is_foreign(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return path.is_symlink() or path.exists()
    content = path.read_bytes().replace(b"\r\n", b"\n")  # as version control may leave it
    return content != _signed(path.name, content.partition(b"\n")[2])

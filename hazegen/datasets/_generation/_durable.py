"""Files that are whole or absent, even after a power cut."""

import os
import uuid
from pathlib import Path

TEMPORARY_PATTERN = ".*.tmp"


def temporary_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.tmp"


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    temporary = temporary_in(path.parent)
    try:
        temporary.write_bytes(data)
        commit(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def commit(temporary: Path, path: Path) -> None:
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())
    temporary.replace(path)

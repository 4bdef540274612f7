"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from pathlib import Path

from kkt_auction.support.errors import InputError


def write_atomically(path: str | Path, content: bytes) -> None:
    target = Path(path).resolve()  # write through a link, not over it
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose a file in a folder that exists and "
            "that you may write to."
        ) from None


def require_suffix(path: str | Path, *suffixes: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise InputError(
            f"Cannot tell what to write to {path}. End its name in {' or '.join(suffixes)}."
        )
    return suffix

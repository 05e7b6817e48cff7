"""Versioned files that appear whole or not at all, and hold no code."""

from __future__ import annotations

import glob
import io
import os
import pickle
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .migrations import migrate

FORMAT_VERSION = 7
_MARK = "pyro-daoden"


def _plain(value: Any) -> Any:
    """Without NumPy scalars, which would be written as pickled objects that `read` refuses."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def record(value: Any, fields: tuple[str, ...]) -> Any:
    """These attributes of `value` by name, unless it is None."""
    return None if value is None else {field: getattr(value, field) for field in fields}


def _publish(target: Path, content: memoryview) -> bool:
    """Whether the file is in place. It is not if another writer swept the draft away meanwhile."""
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            draft.replace(target)
            return True
        return False
    finally:
        draft.unlink(missing_ok=True)


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Write tensors and plain values beside `path`, and rename the result into place."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {target}: the folder {target.parent} does not exist. Create it."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {target}: it is a folder. Name a file in it.")
    content = {"format": _MARK, "format_version": FORMAT_VERSION, "kind": kind, **_plain(content)}
    buffer = io.BytesIO()  # on a file, torch would hide a full disk behind an error of its own
    torch.save(content, buffer)
    try:
        while not _publish(target, buffer.getbuffer()):
            pass
    except OSError as error:
        raise type(error)(
            f"Cannot save to {target}: {error.strerror or error}. Any earlier file there is unchanged. "
            "Check the disk's free space and your permissions, or choose another path."
        ) from error
    # A process that is killed while it writes cannot remove its own draft.
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 32}.tmp"):
        with suppress(OSError):
            draft.unlink()


def read(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """The content of a file that `write` made, in this or an earlier release, as the current format has it."""
    with open(path, "rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile("a checksum fails")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError(
                f"{path} is not a pyro-daoden {kind}: it holds pickled objects, which could run code and "
                "were not loaded. Check the path."
            ) from None
        except Exception as error:
            raise ValueError(
                f"{path} is not a pyro-daoden {kind}, or is truncated or damaged ({type(error).__name__}). "
                "Check the path, or copy the file again."
            ) from None
    if not isinstance(content, dict) or content.get("format") != _MARK:
        raise ValueError(f"{path} is a torch file, but not a pyro-daoden {kind}. Check the path.")
    if not isinstance(content.get("format_version"), int):
        raise ValueError(f"{path} is damaged: it has no format version. Copy the file again.")
    if content["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {content['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pyro-daoden."
        )
    if content.get("kind") != kind:
        raise ValueError(
            f"{path} holds a {content.get('kind')}, not a {kind}. "
            "Fits go to load(), checkpoints to fit(checkpoint=)."
        )
    return migrate(content)

"""Versioned files that appear whole or not at all, and hold no code."""

from __future__ import annotations

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch

FORMAT_VERSION = 1
_MARK = "pyro-daoden"


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Write tensors and plain values beside `path`, and rename the result into place."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: the folder {target.parent} does not exist. Create it.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            torch.save({"format": _MARK, "format_version": FORMAT_VERSION, "kind": kind, **content}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """The content of a file that `write` made."""
    with open(path, "rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile("a checksum fails")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is not a pyro-daoden {kind}, or is truncated or damaged ({type(error).__name__}). "
                "Check the path, or copy the file again."
            ) from None
    if not isinstance(content, dict) or content.get("format") != _MARK:
        raise ValueError(f"{path} is a torch file, but not a pyro-daoden {kind}. Check the path.")
    if content["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {content['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pyro-daoden."
        )
    if content["kind"] != kind:
        raise ValueError(
            f"{path} holds a {content['kind']}, not a {kind}. Fits go to load(), checkpoints to fit(checkpoint=)."
        )
    return content

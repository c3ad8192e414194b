"""Write a fit as plain arrays and JSON, and read it back without running any code.

A file is a numpy ``.npz`` archive. Its ``header`` is JSON: the format's name and version, and
a tree of the objects that `schema` lists, whose numeric arrays are the archive's other members.
It holds one `Fit` or an `OutcomeFits`. An array that several fits share is stored once.
"""

import io
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

import numpy as np

from dynrd.core.arrays import Array
from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit, OutcomeFits
from dynrd.storage.migrations import StoredObject, migrate
from dynrd.storage.schema import FORMAT, SCHEMA, VERSION

Target = str | os.PathLike[str] | IO[bytes]

_TAGS = {stored.cls: tag for tag, stored in SCHEMA.items()}


def to_bytes(saved: Fit | OutcomeFits) -> bytes:
    """Return the content of the file that holds the fit `saved`."""
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "saved": _encode(saved, arrays)}
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def from_bytes(content: bytes, name: str) -> Any:
    """Return the fit in a file's `content`, migrated if it is old. Errors call the file `name`."""
    not_results = DataError(
        f"{name} is not a file of dynrd results. load reads only what save wrote; for a pickle, "
        "use pickle.load."
    )
    # An .npz archive starts with "PK". A shorter prefix is reported below as a truncated file.
    if content[:2] != b"PK"[: len(content)]:
        raise not_results
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes()) if "header" in archive else None
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise not_results
            if header["version"] > VERSION:
                raise DataError(
                    f"{name} has format version {header['version']}, from a newer dynrd. This "
                    f"one reads up to version {VERSION}. Upgrade dynrd."
                )
            saved = _decode(header["saved"], dict(archive))
            if not isinstance(saved, StoredObject) or SCHEMA[saved.tag].cls not in (
                Fit,
                OutcomeFits,
            ):
                raise not_results
            migrate(saved, header["version"])
            return _build(saved)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # zipfile, numpy and json each fail in several ways.
        raise DataError(
            f"{name} is truncated or damaged ({type(error).__name__}: {error}). Restore it from "
            "a copy, or fit the model again."
        ) from error


def write(saved: Fit | OutcomeFits, target: Target) -> None:
    """Save a fit to an open binary file or to a path.

    A path is replaced atomically, so that a failed write never damages an existing file.
    """
    content = to_bytes(saved)
    if not isinstance(target, str | os.PathLike):
        target.write(content)
        return
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path.name}: there is no folder {path.parent}.")
    draft = path.with_name(f".dynrd-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(source: Target) -> Any:
    """Load a fit from a path or from an open binary file."""
    if isinstance(source, str | os.PathLike):
        return from_bytes(Path(source).expanduser().read_bytes(), repr(os.fspath(source)))
    return from_bytes(source.read(), "The file")


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    """Convert `value` to JSON data, and move its numeric arrays into `arrays`."""
    if tag := _TAGS.get(type(value)):
        attributes = SCHEMA[tag].attributes.items()
        fields = {
            name: _encode(getattr(value, attribute), arrays) for name, attribute in attributes
        }
        return {"class": tag, "fields": fields}
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"labels": value.tolist()}
        for name, stored in arrays.items():
            if stored is value:
                return {"array": name}
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, archive: Any) -> Any:
    """Reverse `_encode`, but leave each record as a `StoredObject`, so that it can be migrated."""
    match node:
        case {"class": name, "fields": fields}:
            return StoredObject(name, {key: _decode(item, archive) for key, item in fields.items()})
        case {"labels": labels}:
            return np.array(labels, dtype=object)
        case {"array": name}:
            return archive[name]
        case {"dict": items}:
            return {key: _decode(item, archive) for key, item in items.items()}
        case list():
            return tuple(_decode(item, archive) for item in node)
    return node


def _build(value: Any) -> Any:
    """Convert each `StoredObject` in `value` to an instance of the class that `SCHEMA` names."""
    if isinstance(value, StoredObject):
        cls, attributes = SCHEMA[value.tag]
        return cls(**{attributes[name]: _build(item) for name, item in value.fields.items()})
    return tuple(map(_build, value)) if isinstance(value, tuple) else value

"""The container: a zip of ``results.json`` and the ``arrays/<number>.npy`` that it refers to."""

import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from clpmodels.exceptions import CLPError
from clpmodels.storage.records import VERSION

FilePath = str | os.PathLike[str]
Parsed = TypeVar("Parsed")

FORMAT = "clpmodels.results"
_DOCUMENT = "results.json"
#: What `zipfile`, `json`, NumPy and pandas raise on bytes that are not as they were written.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write(path: FilePath, content: Any, arrays: list[np.ndarray]) -> None:
    """Write beside `path` and then rename, so that a failure leaves any older file as it was."""
    target = _path(path).resolve()
    document = json.dumps(
        {"format": FORMAT, "version": VERSION, "content": content}, allow_nan=False
    )
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with open(draft, "xb") as file:
            if target.is_file():  # a file that was kept private must stay so
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, document)
                for number, array in enumerate(arrays):
                    with archive.open(_member(number), "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def read(
    path: FilePath, parse: Callable[[Any, int, Callable[[int], np.ndarray]], Parsed]
) -> Parsed:
    """Check a file, and give `parse` its content, its version and the array of each number."""
    name = repr(os.fspath(_path(path)))
    foreign = CLPError(
        f"{name} was not written by CLPResults.save. If it is a pickle of results, and you trust "
        "its source, read it with the pickle module."
    )
    with open(_path(path), "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                listed = _DOCUMENT in archive.namelist()
                document = json.loads(archive.read(_DOCUMENT)) if listed else None
                if not isinstance(document, dict) or document.get("format") != FORMAT:
                    raise foreign
                if document["version"] > VERSION:
                    raise CLPError(
                        f"{name} is in version {document['version']} of the file format, and this "
                        f"release reads up to version {VERSION}. Upgrade clpmodels."
                    )

                def array(number: int) -> np.ndarray:
                    # Read whole, so that the checksum is tested before NumPy trusts the header.
                    return np.load(io.BytesIO(archive.read(_member(number))), allow_pickle=False)

                return parse(document["content"], document["version"], array)
        except CLPError:
            raise
        except _DAMAGE as error:
            raise CLPError(
                f"{name} is cut short or damaged ({type(error).__name__}: {error}). Copy it "
                "again, or save the results anew."
            ) from error


def _member(number: int) -> str:
    return f"arrays/{number}.npy"


def _path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise CLPError(f"path is a {type(path).__name__}. Give the name of a file, or a Path.")
    return Path(path).expanduser()

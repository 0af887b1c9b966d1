"""A document of dictionaries, lists and arrays as one file: NumPy's npz, with no pickle.

The entry "header" is JSON. In it, `{"array": name}` stands for the entry of that name.
"""

import json
import os
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jlqgp._common.atomic import replacing

FORMAT, VERSION = "jlqgp result", 2
FilePath = str | os.PathLike[str]
Document = dict[str, PyTree]


def write(path: FilePath, document: Document) -> None:
    arrays: Document = {}

    def entry(array: object) -> dict[str, str]:
        if not isinstance(array, jax.Array | np.ndarray | np.generic):
            raise TypeError(type(array))
        arrays[name := f"array{len(arrays)}"] = np.asarray(array)
        return {"array": name}

    header = json.dumps({"format": FORMAT, "version": VERSION, **document}, default=entry)
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: there is no folder {Path(path).parent}. Create it first.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise OSError(f"{path}: this is no file that can be replaced. Give another name.")
    with replacing(target) as file:
        np.savez(file, header=np.array(header), **arrays)


def read(path: FilePath) -> Document:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as entries:
                document = json.loads(
                    entries["header"].item(),
                    object_hook=lambda node: entries[node["array"]] if "array" in node else node,
                )
            is_ours = document["format"] == FORMAT and isinstance(document["version"], int)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
            is_ours, document = False, {}
    if not is_ours:
        raise ValueError(
            f"{path}: this is no file of jlqgp.save, or it is damaged. Copy it again as a binary "
            "file, or save it again."
        )
    if document["version"] > VERSION:
        raise ValueError(
            f"{path}: this file has format {document['version']}, and this jlqgp reads up to "
            f"{VERSION}. Upgrade jlqgp."
        )
    return document

"""`init`: write an example to start from."""

from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._words import quote, suggestion
from jlqgp.production.files.text._write import check_writable, write_text

# Each plant, with the endings of the files that go with it.
_EXAMPLES = {
    "paper": ["-events.csv"],
    "five-stage": ["-log.csv", "-status.toml"],
    "one-stage": [],
    "tandem": [],
}


@dataclass(frozen=True)
class Example:
    """What `init` wrote: the plant file, and all the files with the plant file first."""

    name: str
    plant: Path
    files: tuple[Path, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "plant": str(self.plant), "files": [*map(str, self.files)]}


def init(name: str = "paper", *, out: FilePath | None = None, force: bool = False) -> Example:
    """Write a commented example plant: paper, five-stage, one-stage or tandem.

    `out` is the plant file, or a folder for it; by default it is NAME.toml here. The files that go
    with it are written beside it. A file with other content is replaced only with `force`.
    """
    if (example := name.lower().removesuffix(".toml")) not in _EXAMPLES:
        raise InputError(
            f"there is no example {quote(name)}. {suggestion(example, _EXAMPLES)} "
            "To name the file that is written, give --out."
        )
    plant = Path("." if out is None else out)
    if plant.is_dir() or str(out).endswith(("/", "\\")):
        plant /= f"{example}.toml"
    folder = resources.files("jlqgp.production") / "examples"
    texts = {plant: (folder / f"{example}.toml").read_text("utf-8")}
    for ending in _EXAMPLES[example]:
        texts[plant.with_name(plant.stem + ending)] = (folder / (example + ending)).read_text(
            "utf-8"
        )
    for path, text in texts.items():
        check_writable(path)
        if not force and path.is_file() and not _holds(path, text):
            raise InputError(
                f"{path}: the file exists. Give another --out, or --force to replace it."
            )
    for path, text in texts.items():
        write_text(path, text)
    return Example(example, plant, tuple(texts))


def _holds(path: Path, text: str) -> bool:
    try:
        return path.stat().st_size == len(text.encode()) and path.read_bytes() == text.encode()
    except OSError:
        return False

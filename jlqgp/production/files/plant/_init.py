"""`init`: write an example to start from."""

from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from jlqgp.production._common.words import quote, suggestion
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._source import FilePath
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
    """The files that `init` wrote.

    Attributes:
        name: the name of the example.
        plant: the path of the plant file.
        files: the paths of all files, the plant file first. "paper" adds an event list, and
            "five-stage" a downtime log and a status file, in that order.
    """

    name: str
    plant: Path
    files: tuple[Path, ...]

    def to_dict(self) -> Document:
        """The result as the JSON object that `jlqgp init --json` prints."""
        return {"name": self.name, "plant": str(self.plant), "files": [*map(str, self.files)]}


def init(name: str = "paper", *, out: FilePath | None = None, force: bool = False) -> Example:
    """Write a commented example plant file to start from.

    Args:
        name: which example. "paper" is the two-stage line of Westman, Hanson and Boukas, with its
            event list. "five-stage" has shifts, orders, a repair crew and buffers, and comes with a
            synthetic downtime log and a status file. "one-stage" and "tandem" are the smallest
            lines, with one stage and two.
        out: the plant file to write, or an existing folder for it. By default it is NAME.toml in
            the current folder. The other files are written beside it and named after it.
        force: whether to replace files that exist with other content.

    Returns:
        An `Example` with the path of the `plant` file, and those of all `files`.

    Raises:
        InputError: there is no such example, a file cannot be written, or one with other content
            exists and `force` is not set.

    Example:
        >>> from jlqgp import production
        >>> [path.name for path in production.init("paper").files]
        ['paper.toml', 'paper-events.csv']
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
    """Whether a file already has exactly this content, so that replacing it loses nothing."""
    try:
        return path.stat().st_size == len(text.encode()) and path.read_bytes() == text.encode()
    except OSError:
        return False

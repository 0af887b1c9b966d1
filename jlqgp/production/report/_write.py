"""`write_report`: check the request, fill the template, write the file."""

import functools
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import jinja2
from markupsafe import Markup

from jlqgp.production._commands.compare import Comparison, assign_starts
from jlqgp.production._commands.plan_result import Plan
from jlqgp.production._commands.replay import Replay
from jlqgp.production._common.when import deadline, when
from jlqgp.production._errors import InputError
from jlqgp.production._model.known import start_time
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._write import check_outputs, write_text

from . import _inputs, _tables, _words
from ._canvas import COLOURS
from ._pages import Values, comparison_page, plan_page, replay_page
from ._sources import read_again, sources, versions

Start = LineState | Mapping[str, LineState] | None


def write_report(
    path: FilePath,
    plant: Plant | Mapping[str, Plant],
    result: Plan | Comparison | Replay,
    *,
    start: Start = None,
    seed: int = 0,
    files: Iterable[FilePath] = (),
    command: str | None = None,
    warnings: Iterable[str] = (),
) -> None:
    """Write a plan, a comparison or a replay as one HTML page.

    The page has no script and needs no other file and no network. For a plan or a comparison, up to
    2,000 of the tested paths are simulated again to draw the bands.

    Args:
        path: the HTML file to write. It is written whole or not at all.
        plant: the plant that gave `result`. For a comparison, the same named plants in the same
            order.
        result: what `plan`, `compare` or `replay` returned.
        start: the `start` that was given to `plan`, `compare` or `replay`, if any.
        seed: the `seed` that gave `result`, so that the bands show the same paths.
        files: input files to list on the page, with their SHA-256 checksums. Their text is not
            included.
        command: text to show as the way to make the page again, such as a command line.
        warnings: sentences to head the page with, such as the warnings from reading the files.

    Returns:
        None.

    Raises:
        InputError: `result` is of another kind, `plant` or `start` does not match it, one of
            `files` cannot be read, or `path` cannot be written or is one of `files`.

    Example:
        >>> from pathlib import Path
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant_file, events_file = production.init("paper").files
        >>> plant = production.read_plant(plant_file)
        >>> result = production.replay(plant, production.read_events(events_file, plant))
        >>> production.write_report("replay.html", plant, result, files=[plant_file, events_file])
        >>> "paper-events.csv" in Path("replay.html").read_text("utf-8")
        True
    """
    read = read_again(files)
    check_outputs([path], read)
    write_page(path, plant, result, start, seed, read, command, list(warnings))


def write_page(
    path: FilePath,
    plant: Plant | Mapping[str, Plant],
    result: Plan | Comparison | Replay,
    start: Start,
    seed: int,
    read: Mapping[Path, bytes | None],
    command: str | None,
    warnings: list[str],
) -> None:
    """The work of `write_report`, given the content of the input files as they were `read`."""
    template, values = _page(plant, result, start, seed)
    page = _templates().get_template(template)
    text = page.render(values, seed=seed, sources=sources(read), command=command, warnings=warnings)
    # A file's name may hold bytes that are not text.
    write_text(path, text.encode(errors="replace").decode())


def _page(
    plant: Plant | Mapping[str, Plant], result: object, start: Start, seed: int
) -> tuple[str, Values]:
    """Check that the arguments belong together, and return the template's name and its values."""
    if isinstance(result, Comparison):
        if not isinstance(plant, Mapping) or list(plant) != list(result.figures):
            raise InputError("plant must be the named plants that were given to compare().")
        starts = assign_starts(plant, start)
        for name, own in starts.items():
            _check_start(result.begins.get(name, 0.0), own)
        return "compare.html", comparison_page(plant, result, starts, seed)
    if not isinstance(result, Plan | Replay):
        raise InputError(
            f"result is a {type(result).__name__}. Give that of plan, compare or replay."
        )
    first = result.schedule[0] if isinstance(result, Plan) else result.steps[0]
    sizes = isinstance(plant, Plant) and (plant.stages.stock.size, plant.workstations.age.size)
    if not isinstance(plant, Plant) or sizes != (len(first.stock), len(first.status)):
        raise InputError("plant is not the line of this result. Give the one that it came from.")
    if isinstance(start, Mapping):
        raise InputError("Only a comparison has several starts. Give the one of this result.")
    _check_start(first.time, start)
    if isinstance(result, Plan):
        return "plan.html", plan_page(plant, result, start, seed)
    return "replay.html", replay_page(plant, result, start)


def _check_start(time: float, start: LineState | None) -> None:
    begin = start_time(start)
    if begin != time:
        raise InputError(
            f"The result begins at time {time:g}, but start at time {begin:g}. "
            "Give the start that the result came from."
        )


def _dated(text: str) -> Markup:
    """Text as HTML. Each date is in a <time> element, which the style keeps on one line."""
    parts = re.split(r"(\d{4}-\d\d-\d\d)", text)
    return Markup().join(
        Markup("<time>{}</time>").format(part) if i % 2 else part for i, part in enumerate(parts)
    )


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jlqgp.production.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(amount=_words.amount, pieces=_words.pieces, percent=_words.percent)
    templates.filters.update(utilisation="{:.1%}".format, load=_words.load, dated=_dated)
    templates.filters.update(meaning=_words.policy_meaning, in_words=_words.policy_in_words)
    templates.globals.update(
        colours=COLOURS,
        when=lambda plant, hours: _dated(when(hours, plant.start)),
        deadline=lambda plant, hours: _dated(deadline(hours, plant.start)),
        inputs=_inputs,
        tables=_tables,
        versions=versions,
        zip=zip,
    )
    return templates

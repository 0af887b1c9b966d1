"""Pydantic building blocks for the TOML files, and the wording of their validation errors."""

import math
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ValidationError, ValidationInfo, model_validator

from jlqgp.production._common import limits
from jlqgp.production._common.questions import UNANSWERED
from jlqgp.production._common.words import clean, fold, quote, suggestion
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import plan_time
from jlqgp.production.files.text._quantities import AmbiguousNumber


class Section(BaseModel):
    """A TOML table that refuses a field it does not know."""

    @classmethod
    def fields(cls) -> list[str]:
        """The names of the fields as a file spells them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, data: object) -> object:
        if not isinstance(data, dict):
            raise ValueError(
                f"{quote(data)} is not a table. Write {{ field = value }} with the fields "
                f"{', '.join(sorted(cls.fields(), key=lambda key: key != 'name'))}."
            )
        known = cls.fields()
        for key in data:
            if key not in known:
                raise ValueError(f"unknown field {quote(key)}. {cls.remedy(key)}")
        return data

    @classmethod
    def remedy(cls, key: str) -> str:
        """What to do about an unknown field."""
        return suggestion(key, cls.fields())


def quantity(
    read: Callable[[object], float],
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
    endless: bool = False,
    whole: bool = False,
) -> BeforeValidator:
    """A validator that parses a value with `read` and checks its range.

    `least` and `most` are inclusive bounds and `above` is an exclusive one. `endless` allows
    infinity, and `whole` requires an integer.
    """

    def validate(value: object) -> float:
        amount = read(value)
        if math.isinf(amount) and not endless:
            raise ValueError(f"{quote(value)} is not finite. Give a number.")
        if not (least <= amount <= most and amount > above):
            bounds = [("at least", least), ("above", above), ("at most", most)]
            wanted = " and ".join(f"{words} {x:g}" for words, x in bounds if math.isfinite(x))
            percent = ', or a percentage such as "95%"' if most == 1 else ""
            raise ValueError(f"{quote(value)} is out of range. Give a value {wanted}{percent}.")
        if above == 0 and amount < 1 / limits.MAGNITUDE:
            raise ValueError(f"{quote(value)} is too small. Give {1 / limits.MAGNITUDE:g} or more.")
        if whole and amount != round(amount):
            raise ValueError(f"{quote(value)} is not a whole number. Round it.")
        return amount

    return BeforeValidator(validate)


def choice(**spellings: str) -> BeforeValidator:
    """A validator for one of some keywords.

    Each argument lists a keyword's synonyms, with spaces.
    """
    meaning = {word: key for key, words in spellings.items() for word in [key, *words.split()]}

    def validate(value: object) -> str:
        if (word := fold(str(value)).rstrip(".")) not in meaning:
            raise ValueError(f"{quote(value)} is not known. {suggestion(word, spellings)}")
        return meaning[word]

    return BeforeValidator(validate)


def many(limit: int) -> BeforeValidator:
    """A validator for a list of at most `limit` entries. A single entry needs no brackets."""

    def validate(value: object) -> list[object]:
        entries = value if isinstance(value, list) else [value]
        if len(entries) > limit:
            raise ValueError(
                f"{len(entries):,} entries are more than the limit of {limit:,}. Merge some."
            )
        return entries

    return BeforeValidator(validate)


def _name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == UNANSWERED:
        raise ValueError(f"{quote(value)} is not text. Put the name in quotes.")
    if not (name := clean(str(value))):
        raise ValueError("the name is empty. Give one.")
    return name


def _moment(value: object, info: ValidationInfo) -> float:
    return plan_time(value, info.context)


def _deadline(value: object, info: ValidationInfo) -> float:
    return plan_time(value, info.context, end_of_day=True)


Name = Annotated[str, BeforeValidator(_name)]
Moment = Annotated[float, BeforeValidator(_moment)]  # a bare date is the start of that day
Deadline = Annotated[float, BeforeValidator(_deadline)]  # a bare date is the end of that day

Model = TypeVar("Model", bound=Section)


def refuse_duplicates(kind: str, names: Iterable[str], place: object) -> None:
    """Raise if two of these names are the same but for letter case."""
    seen = set()
    for name in names:
        if fold(name) in seen:
            raise InputError(
                f"{place}: {kind} {quote(name)}: the name is used twice. Give each {kind} its own."
            )
        seen.add(fold(name))


def check_format(document: Document, path: object, newest: int) -> None:
    """Refuse an unknown format. Call this first: a later format may have unknown fields."""
    given = document.get("format", 1)
    if str(given).strip().removesuffix(".0") not in (known := [*map(str, range(1, newest + 1))]):
        raise InputError(
            f"{path}: format: this version of jlqgp reads format {' or '.join(known)}, not "
            f"{quote(given)}. Upgrade jlqgp, or write format = {newest}."
        )


def validate(model: type[Model], data: object, place: str, start: datetime | None = None) -> Model:
    """Validate data against a model, or raise an `InputError` for the first error.

    `place` begins the message. `start`, the date of time 0, reaches the validators as their
    context.
    """
    try:
        return model.model_validate(data, context=start)
    except ValidationError as errors:
        where, message = first_error(errors)
    raise InputError(": ".join(filter(None, [place, _describe(where, data), message])))


def first_error(errors: ValidationError) -> tuple[tuple[int | str, ...], str]:
    """The location of the first validation error, and the message for it."""
    error = errors.errors()[0]
    where = error["loc"]
    cause = error.get("ctx", {}).get("error")
    if error["type"] == "missing":
        return where[:-1], f"the field {where[-1]} is missing. Add it."
    if error["type"] == "too_short":
        return where, "the list is empty. Add an entry."
    if error["type"].startswith("bool_"):
        return where, f"{quote(error['input'])} is neither true nor false. Write one of them."
    if error["input"] == UNANSWERED:
        return where, f"put your answer in place of {UNANSWERED}."
    if isinstance(cause, AmbiguousNumber):
        return where, f"{cause} Write it without the comma."
    return where, str(cause) if cause else f"{error['msg']}, not {quote(error['input'])}."


def _describe(where: tuple[int | str, ...], data: object) -> str:
    """A location such as 'stage "Cutting", workstation 1': entries by name, or else by number."""
    steps: list[str] = []
    for key in where:
        if isinstance(key, str):
            steps.append(key)
            data = data.get(key) if isinstance(data, dict) else None
        elif isinstance(data, list | dict):
            data = data[key] if isinstance(data, list) else data
            name = data.get("name") if isinstance(data, dict) else None
            steps[-1] += f" {quote(name) if isinstance(name, str) and name else key + 1}"
    return ", ".join(steps)

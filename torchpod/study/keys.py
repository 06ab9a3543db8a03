"""The tables of a study file. Each value is checked as it is taken, and a mistake names its key."""

import math
from collections.abc import Collection
from enum import Enum
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from ..errors import choices

Toml: TypeAlias = Any  # a value of the user's file, before it is checked
Default = TypeVar("Default")


class _NoDefault(Enum):
    REQUIRED = 0


REQUIRED = _NoDefault.REQUIRED


class Table:
    """`valid` lists the keys that it may have. `folder` is where its paths start."""

    def __init__(self, content: Toml, name: str, valid: Collection[str] | None, folder: Path) -> None:
        if not isinstance(content, dict):
            raise ValueError(f"{name} = {content!r:.60} must be a table of keys and values.")
        from ..arguments import (
            field_counts,
            owner_of,
        )  # with torch, which `torchpod --help` must not wait for

        self.content, self.name, self.folder = content, name, folder
        self.fields = field_counts(valid or ())  # where the keys are parameters
        for key in content:
            if valid is not None and key not in valid and key not in self.fields:
                known = dict.fromkeys(map(owner_of, valid))
                raise ValueError(f"The key {self.label(key)} is not known. {choices(key, known)}")

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def label(self, key: str) -> str:
        key = key if key.isidentifier() else f'"{key}"'
        return f"{self.name}.{key}" if self.name else key

    def refuse(self, key: str, reason: str) -> ValueError:
        return ValueError(f"{self.label(key)} = {self.content[key]!r:.80} {reason}")

    def exclude(self, keys: Collection[str], reason: str) -> None:
        for key in keys:
            if key in self:
                raise ValueError(f"{self.label(key)} does not apply {reason}. Take it out.")

    def get(self, key: str, default: object = REQUIRED) -> Toml:
        if key not in self and default is REQUIRED:
            raise ValueError(f"The key {self.label(key)} is missing. Add it.")
        return self.content.get(key, default)

    def table(self, key: str, valid: Collection[str] | None) -> "Table":
        """One that is left out is empty."""
        return Table(self.get(key, {}), self.label(key), valid, self.folder)

    def tables(self, key: str, valid: Collection[str]) -> list["Table"]:
        if not isinstance(items := self.get(key, []), list):
            raise self.refuse(key, "must be a list of tables, as in [{ ... }, { ... }].")
        return [Table(item, f"{self.label(key)}[{i}]", valid, self.folder) for i, item in enumerate(items)]

    def number(self, key: str, default: Default | _NoDefault = REQUIRED) -> float | Default:
        value = self.get(key, default)
        if key in self and not is_number(value):
            raise self.refuse(key, "must be a finite number, without quotes.")
        return float(value) if key in self else value

    def numbers(self, key: str) -> list[float]:
        values = self.get(key)
        if not isinstance(values, list) or not values or not all(map(is_number, values)):
            raise self.refuse(key, "must be a list of finite numbers, as in [1.0, 2.5].")
        return [float(value) for value in values]

    def whole(self, key: str, default: Default | _NoDefault = REQUIRED, least: int = 1) -> int | Default:
        value = self.get(key, default)
        if key in self and (type(value) is not int or value < least):
            raise self.refuse(key, f"must be a whole number, {least} or more.")
        return value

    def text(self, key: str, default: Default | _NoDefault = REQUIRED) -> str | Default:
        value = self.get(key, default)
        if key in self and not isinstance(value, str):
            raise self.refuse(key, "must be text in quotes.")
        return value

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.get(key, False), bool):
            raise self.refuse(key, "must be true or false, without quotes.")
        return value

    def path(self, key: str) -> Path:
        return self.folder / Path(self.text(key)).expanduser()


def is_number(value: Toml) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308 and math.isfinite(value)

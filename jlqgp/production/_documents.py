"""The type of what is read from a TOML file, or printed as JSON."""

from typing import Any, TypeAlias

Document: TypeAlias = dict[str, Any]  # a TOML table or a JSON object

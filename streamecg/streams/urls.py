"""The options in a source's URL, and a form of a URL that is safe to show."""

from __future__ import annotations

import difflib
import math
import re
from typing import TypeVar
from urllib.parse import parse_qsl, urlsplit

import msgspec

from streamecg.errors import InputError

Options = TypeVar("Options", bound=msgspec.Struct)

# Up to the last @, since a password may hold any character that would end the host.
_PASSWORD = re.compile(r"^((?:[\w+.-]+://)?+[^:/@]*):.*@", re.S)
_SECRET_OPTION = re.compile(r"([?&][^=&]*(?:pass|pwd|token|secret)[^=&]*=)[^&]*", re.I)
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def redact(url: str) -> str:
    """`url` without its password or token."""
    return _PASSWORD.sub(r"\1:***@", _SECRET_OPTION.sub(r"\1***", url))


def parse_options(url: str, options_type: type[Options]) -> Options:
    """Read the query of `url`. An unknown, repeated, missing or unfit key is refused by name."""
    fields = {field.encode_name: field for field in msgspec.structs.fields(options_type)}
    try:
        pairs = parse_qsl(urlsplit(url).query, keep_blank_values=True)
    except ValueError:
        raise InputError(f"{redact(url)} is not a URL. Check its brackets.") from None
    given: dict[str, object] = {}
    for key, text in pairs:
        if key not in fields:
            close = difflib.get_close_matches(key, fields, n=1)
            cure = f"Did you mean {close[0]}? " if close else ""
            raise InputError(
                f"{redact(url)} has an unknown option {key!r}. "
                f"{cure}The options are: {', '.join(fields) or 'none'}."
            )
        if key in given:
            raise InputError(f"{redact(url)} gives {key} twice. Give it once.")
        given[key] = _FLAGS.get(text.lower(), text) if fields[key].type is bool else text
    for key, field in fields.items():
        if field.required and key not in given:
            raise InputError(f"{redact(url)} needs the option {key}. Add {key}=... to its query.")
    try:
        options = msgspec.convert(given, options_type, strict=False)
    except msgspec.ValidationError as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"In {redact(url)}, {_explain(error, fields)}.") from None
    for key in given:
        value = getattr(options, fields[key].name)
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"In {redact(url)}, {key} is {value}. Give a finite number.")
    return options


def _explain(error: Exception, fields: dict[str, msgspec.structs.FieldInfo]) -> str:
    problem, _, place = str(error).partition(" - at `$.")
    key = place.rstrip("`")
    if key not in fields:
        return str(error)
    kind = msgspec.inspect.type_info(fields[key].type)
    for choice in getattr(kind, "types", (kind,)):
        if isinstance(choice, msgspec.inspect.LiteralType):
            return f"{key} must be one of: {', '.join(map(str, choice.values))}"
    problem = problem.removeprefix("Expected ").removesuffix(", got `str`").replace(" | null", "")
    for name, words in (
        ("float", "a number"),
        ("int", "a whole number"),
        ("bool", "true or false"),
    ):
        problem = problem.replace(f"`{name}`", words)
    return f"{key} must be {problem}"

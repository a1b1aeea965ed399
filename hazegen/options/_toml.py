"""Recipe files, as editors on any system save them."""

import codecs
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hazegen.errors import InputError


def read_toml(path: Path, path_keys: Collection[str]) -> dict[str, Any]:
    """The keys with underscores for hyphens, and paths taken from the file's own folder."""
    try:
        table = tomllib.loads(_decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(
            f"Cannot read the recipe {path}: {error.strerror}. Check the path."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"The recipe {path} is not UTF-8 text; save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'The recipe {path} is not valid TOML: {error}. Write lines like sensor = "naip".'
        ) from None
    if not table:
        raise InputError(f"The recipe {path} sets no option; restore it, or leave out --recipe.")
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if isinstance(value, dict):
            raise InputError(f"The recipe {path} has a table [{key}]; remove that heading.")
        if name in values:
            raise InputError(f"The recipe {path} sets {name} twice; keep one.")
        is_path = name in path_keys and isinstance(value, str)
        values[name] = str(path.parent / Path(value).expanduser()) if is_path else value
    return values


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if utf16 else "utf-8-sig")

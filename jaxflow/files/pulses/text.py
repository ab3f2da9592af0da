"""The one place that opens an input file and decodes it."""

import codecs
import os
import stat
import warnings

from jaxflow import resources
from jaxflow.errors import InputError, Notice

FilePath = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# The bytes, the text, its lines and the parsed numbers are in memory together.
_MEMORY_PER_BYTE = 8


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """A file's text, with "\\n" line ends and no byte-order mark."""
    return decode(read_bytes(path), path, encoding=encoding)


def read_bytes(path: FilePath) -> bytes:
    """A file's content, if it is within the size limit and there is memory to parse it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not {str(path)[:40]!r}.")
    try:
        _check_file(path, os.stat(path))
        with open(path, "rb") as file:
            return file.read()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(
            f"{path}: cannot read it ({cause}). Check the path and its permissions."
        ) from None


def decode(data: bytes, path: FilePath, *, encoding: str | None = None) -> str:
    """The text in `data`. A byte-order mark overrides `encoding`; `path` is for messages."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: this is a workbook or an archive. Give a text file.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _utf8_or_code_page(data, path)
    except (LookupError, TypeError):
        raise InputError(
            f"{path}: {encoding!r} is not an encoding. Use one such as 'utf-8' or 'cp1252'."
        ) from None
    except ValueError:
        raise InputError(f"{path}: it is not valid {encoding}. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _check_file(path: FilePath, status: os.stat_result) -> None:
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path}: this is {kind}. Give the path of a file.")
    resources.check_count(status.st_size, resources.MAX_FILE_BYTES, f"{path}: the size in bytes")
    resources.check_memory(
        _MEMORY_PER_BYTE * status.st_size, f"Reading {path}", "Use a smaller file."
    )


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where mostly-ASCII text has its zero bytes."""
    head = data[:4096]
    zeros = tuple(2 * head[i::4].count(0) > len(head[i::4]) for i in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _utf8_or_code_page(data: bytes, path: FilePath) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and signs, so a wrong guess can spoil only a name.
        if b"\0" not in data:
            warnings.warn(
                f"{path} is not UTF-8, and was read as Windows-1252. If names come out wrong, "
                "set encoding or save it as UTF-8.",
                Notice,
                stacklevel=2,
            )
        return data.decode("cp1252", errors="replace")


def ends_its_line(text: str) -> bool:
    """Whether the last row is surely whole."""
    return text.rstrip(" \t").endswith("\n")

"""Where a table goes: back to the caller, to an open file, or to a path."""

import codecs
import io
import os
from pathlib import Path
from typing import IO, Any, TypeAlias

from bayespatial.base.atomic import atomic_path
from bayespatial.base.errors import BayespatialError

Buffer: TypeAlias = IO[Any] | str | os.PathLike[str] | None
_NOT_TEXT = (".docx", ".odt", ".rtf", ".pdf", ".xlsx")


def _suffix(buf: Buffer) -> str:
    name = buf if isinstance(buf, str | os.PathLike) else getattr(buf, "name", None)
    return Path(name).suffix.lower() if isinstance(name, str | os.PathLike) else ""


def _is_binary(buf: Buffer) -> bool:
    mode = getattr(buf, "mode", None)
    return isinstance(buf, io.RawIOBase | io.BufferedIOBase) or "b" in str(mode or "")


def takes_docx(buf: Buffer) -> bool:
    return _suffix(buf) == ".docx" if isinstance(buf, str | os.PathLike) else _is_binary(buf)


def deliver_bytes(content: bytes, buf: Any) -> None:
    if hasattr(buf, "write"):
        buf.write(content)
    else:
        with atomic_path(buf) as temporary:
            temporary.write_bytes(content)


def deliver(lines: list[str], buf: Buffer) -> str | None:
    text = "\n".join(lines) + "\n"
    if buf is None:
        return text
    if (suffix := _suffix(buf)) in _NOT_TEXT:
        raise BayespatialError(
            f"This would write text into a {suffix} file, which cannot hold it. For Word, give "
            'to_word a path that ends in .docx, or a file that is open with "wb".'
        )
    if hasattr(buf, "write") and not _is_binary(buf):
        buf.write(text)
    else:
        deliver_bytes(text.encode("utf-8"), buf)
    return None


def deliver_markup(lines: list[str], buf: Buffer) -> str | None:
    """A file that is open in another encoding than UTF-8 gets ASCII, with character references."""
    if codecs.lookup(getattr(buf, "encoding", None) or "utf-8").name not in ("utf-8", "utf-8-sig"):
        lines = [line.encode("ascii", "xmlcharrefreplace").decode() for line in lines]
    return deliver(lines, buf)

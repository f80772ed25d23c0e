"""From a path to its bytes, and from bytes to text in whatever encoding they were saved."""

import bz2
import difflib
import gzip
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import Any

from bayespatial.base import limits
from bayespatial.base.checks import check_text
from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.base.notices import silenced

# What spreadsheets and statistics programs write. Rarer ones would only add wrong guesses, and
# those made of ASCII's bytes, such as UTF-7, could claim a file that is valid UTF-8.
_UNICODE = ["ascii", "utf-8", "utf-8-sig"]
_UNICODE += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
_CODE_PAGES = [f"cp{number}" for number in (874, 932, 949, *range(1250, 1259))]
_CODE_PAGES += ["koi8-r", "gb18030", "big5"]
_PACKINGS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}


def existing(path: str | os.PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise BayespatialError(f"Expected the path of a file, and got a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise BayespatialError(f"{file} is a folder. Name a file in it.")
    if not os.path.isfile(file):
        beside = os.listdir(file.parent) if os.access(f"{file.parent}/", os.R_OK) else []
        close = difflib.get_close_matches(file.name, beside, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise BayespatialError(f"There is no file {file}.{hint}")
    return file


def suffix(file: Path) -> str:
    """The suffix that tells the format, in lower case and without any .gz."""
    return Path(file.name.lower().removesuffix(".gz")).suffix


def beginning(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(4096)
    except OSError as error:
        raise BayespatialError(f"Cannot read {file}: {error}.") from None


def unpacked(file: Path, size: int) -> bytes | None:
    """At most so many bytes of a file that gzip, bzip2 or xz packed, and None of any other."""
    start = beginning(file)
    for mark, packing in _PACKINGS.items():
        if re.match(mark, start):
            try:
                with packing.open(file) as packed:
                    return packed.read(size)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise BayespatialError(f"Cannot read {file}: {error}.") from None
    return None


def content(file: Path) -> bytes:
    """The file's bytes, unpacked if they are packed."""
    most = limits.DENSE_BYTES // 4
    if (data := unpacked(file, most + 1)) is None:
        try:
            return file.read_bytes()
        except OSError as error:
            raise BayespatialError(f"Cannot read {file}: {error}.") from None
    if len(data) > most:
        raise BayespatialError(
            f"{file.name} unpacks to more than {limits.memory(most / 8)}. Unpack it first."
        )
    return data


def _guessed(data: bytes) -> str:
    import chardet

    # chardet scores pairs of bytes in the first 16 kB, so it starts shortly before the first
    # accent, in step with UTF-32. It gets no digits, whose pairs count for Big5, except those that
    # may be part of a Chinese character.
    accent = re.search(rb"[\x80-\xff]", data)
    start = max(accent.start() - 1000, 0) // 4 * 4 if accent else 0
    letters = re.sub(rb"(?<![\x80-\xff])\d", b",", data[start:], count=2**14)
    known, size = _UNICODE + _CODE_PAGES, len(letters) + 1
    guess = chardet.detect(letters, max_bytes=size, include_encodings=known, compat_names=False)
    return guess["encoding"] or "utf-8"  # it names none for text with many control characters


def decoded(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with \\n for every line break."""
    check_text("encoding", encoding)
    codec = encoding or _guessed(data)
    try:
        text = data.decode(codec)
    except LookupError:
        raise BayespatialError(f'encoding={encoding!r} is not known. Try "cp1252".') from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, errors="replace").count("\n") + 1
        raise BayespatialError(
            f"{name}, line {line}: this is not {codec} text. Pass the right encoding=, or "
            "save the file again as UTF-8."
        ) from None
    text = _without_nuls(text.rstrip("\x1a"), name).replace("\ufeff", "")
    if not encoding and codec not in _UNICODE and not text.isascii():
        runs = (run[0] for run in re.finditer(r"[^\0-@|]+", text))  # between digits and separators
        words = dict.fromkeys(run[:30] for run in runs if not run.isascii())
        warn(
            f"{name} is not UTF-8, and its encoding was guessed to be {codec}. If these look "
            f'wrong, pass encoding= ("cp1252", "cp1250", "mac_roman", ...): '
            f"{listing(map(repr, words))}."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def text_or_nothing(data: bytes, encoding: str | None) -> str:
    """For telling a file's format. The reader of that format gives the warning or the error."""
    try:
        with silenced():
            return decoded(data, "", encoding)
    except BayespatialError:
        return ""


def _without_nuls(text: str, name: str) -> str:
    """Fixed-width exports pad cells with NULs. Anywhere else, one shows a binary file."""
    if "\x00" in text:
        text = re.sub(r'(?<!\x00)\x00++(?=[\s,;|"]|$)', "", text)
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise BayespatialError(
            f"{name}, line {line}: this is not text. Check the file's suffix, or save it as CSV."
        )
    return text

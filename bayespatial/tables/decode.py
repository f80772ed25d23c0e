"""From a path to its bytes, and from bytes to text in whatever encoding they were saved."""

import codecs
import difflib
import gzip
import os
import re
import zlib
from pathlib import Path

from bayespatial.base import limits
from bayespatial.base.checks import check_text
from bayespatial.base.errors import BayespatialError, listing, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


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


def content(file: Path) -> bytes:
    """The file's bytes, unpacked if they are gzipped."""
    try:
        data = file.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            most = limits.DENSE_BYTES // 4
            with gzip.open(file) as packed:
                data = packed.read(most + 1)
            if len(data) > most:
                raise BayespatialError(
                    f"{file.name} unpacks to more than {limits.memory(most / 8)}. Unpack it first."
                )
    except (OSError, EOFError, zlib.error) as error:
        raise BayespatialError(f"Cannot read {file}: {error}.") from None
    return data


def decoded(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with \\n for every line break."""
    check_text("encoding", encoding)
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = encoding or marked or _wide(data) or "utf-8"
    try:
        text = data.decode(codec)
    except LookupError:
        raise BayespatialError(f'encoding={encoding!r} is not known. Try "cp1252".') from None
    except UnicodeDecodeError as error:
        if encoding or codec != "utf-8":
            line = data[: error.start].decode(codec, errors="replace").count("\n") + 1
            raise BayespatialError(
                f"{name}, line {line}: this is not {codec} text. Pass the right encoding=, or "
                "save the file again as UTF-8."
            ) from None
        text = _from_code_page(data, name)
    text = _without_nuls(text.rstrip("\x1a"), name).replace("\ufeff", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide(data: bytes) -> str | None:
    """UTF-16 without a mark: digits and separators leave every other byte zero."""
    even, odd = data[0:4000:2], data[1:4000:2]
    if odd.count(0) > len(odd) / 3 and odd.count(0) > 4 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 3 and even.count(0) > 4 * odd.count(0):
        return "utf-16-be"
    return None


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


def _from_code_page(data: bytes, name: str) -> str:
    """Code pages agree on digits and separators, so a wrong guess can only misspell words."""
    guessed: dict[str, None] = {}

    def word(match: re.Match[str]) -> str:
        raw = match[0].encode("latin-1")
        try:
            return raw.decode()  # files that were pasted together mix UTF-8 with a code page
        except UnicodeDecodeError:
            text = raw.decode("latin-1").translate(_WINDOWS_1252)
            guessed[text[:30]] = None
            return text

    pattern = r"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*"
    text = _without_nuls(re.sub(pattern, word, data.decode("latin-1")), name)
    warn(
        f"{name} is not UTF-8, and was read as Windows-1252. If these look wrong, pass encoding= "
        f'("cp1250", "cp1251", "mac_roman", "gbk", ...): {listing(map(repr, guessed), 4)}.'
    )
    return text


# Five bytes have no character in the code page; Windows reads them as Latin-1 does.
_WINDOWS_1252 = "".join(bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(256))

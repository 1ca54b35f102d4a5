"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import tempfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

_BLOCK = 2**22
_IN_MEMORY = 2**26  # an expanded archive goes to a temporary file beyond this
_ALWAYS_ALLOWED, _EXPANSION = 2**28, 100
_ARCHIVES: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextlib.contextmanager
def _expanded(path: str, max_bytes: int | None) -> Iterator[IO[bytes]]:
    """An archive is expanded before any parsing, so that one too large is refused at once."""
    with open(path, "rb") as file:
        head = file.peek(8)
        opener = next((f for magic, f in _ARCHIVES.items() if head.startswith(magic)), None)
        if opener is None:
            yield file
            return
        limit = max_bytes or max(_ALWAYS_ALLOWED, _EXPANSION * os.path.getsize(path))
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as spool, opener(file) as archive:
            lines = 1
            while True:
                try:
                    block = archive.read1(_BLOCK)
                except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                    raise ValueError(
                        f"{path}, line {lines}: the archive is damaged or cut short ({error}); "
                        "download or compress it again"
                    ) from error
                if not block:
                    break
                if spool.tell() + len(block) > limit:
                    raise ValueError(
                        f"{path}: it expands past the limit of {limit} bytes; if you trust it, "
                        "raise max_bytes or decompress it first"
                    )
                lines += block.count(b"\n")
                spool.write(block)
            spool.seek(0)
            yield io.BufferedReader(spool)  # type: ignore[type-var]


def _encoding(head: bytes) -> str:
    """Latin-1 stands for every encoding that extends ASCII: it passes all bytes through."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if len(head) > 1 and (head[0] == 0) != (head[1] == 0):  # UTF-16 without its mark
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "latin-1"


def blocks(path: str, max_bytes: int | None) -> Iterator[tuple[int, bytes]]:
    """The number of a block's first line, and the block, with line feeds for line ends."""
    with _expanded(path, max_bytes) as file:
        encoding = _encoding(file.peek(4))  # type: ignore[attr-defined]
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            line = 1
            while block := text.read(_BLOCK):
                block += "" if "\0" in block else text.readline()  # a binary file may have no lines
                raw = block.encode("latin-1" if encoding == "latin-1" else "utf-8")
                # Files that were joined have byte-order marks in the middle too.
                yield line, raw if raw.isascii() else raw.replace(codecs.BOM_UTF8, b"")
                line += raw.count(b"\n")

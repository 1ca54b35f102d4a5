"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

import contextlib
import io
import json
import os
import tempfile
from collections.abc import Iterator
from typing import IO

from optax_vr._src.utils import checks

_BLOCK = 2**22
_IN_MEMORY = 2**26  # An expanded archive goes to a temporary file beyond so many bytes.
_ALWAYS_ALLOWED, _EXPANSION = 2**28, 100


def _copy(archive: IO[bytes], target: IO[bytes], path: str, limit: int) -> None:
    lines = 1
    while True:
        try:
            block = archive.read(_BLOCK)
        except Exception as error:  # Each decompressor reports damage with types of its own.
            raise ValueError(
                f"{path}, line {lines}: the archive is damaged or cut short ({error}); "
                "download or compress it again"
            ) from error
        if not block:
            return
        if target.tell() + len(block) > limit:
            raise ValueError(
                f"{path}: it expands past the limit of {limit} bytes; if you trust it, "
                "raise max_bytes or decompress it first"
            )
        lines += block.count(b"\n")
        target.write(block)


@contextlib.contextmanager
def _expanded(path: str, max_bytes: int | None) -> Iterator[io.BufferedReader]:
    """An archive is expanded before any parsing, so that one too large is refused at once."""
    xopen = checks.extra("xopen", "datasets").xopen
    # A descriptor has no name, so xopen goes by the content alone.
    with (
        open(path, "rb") as named,
        open(named.fileno(), "rb", closefd=False) as file,
        xopen(file, "rb", threads=0) as opened,
    ):
        if opened is file:
            yield file
            return
        limit = max_bytes or max(_ALWAYS_ALLOWED, _EXPANSION * os.path.getsize(path))
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as spool:
            _copy(opened, spool, path, limit)
            spool.seek(0)
            yield io.BufferedReader(spool)  # type: ignore[type-var,misc]


def blocks(path: str, max_bytes: int | None) -> Iterator[tuple[int, bytes]]:
    """The number of a block's first line, and the block in UTF-8, with line feeds for line ends.

    Only comments can hold anything but ASCII, so any encoding that extends it is read as UTF-8.
    """
    with (
        _expanded(path, max_bytes) as file,
        io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), errors="replace") as text,
    ):
        line = 1
        while block := text.read(_BLOCK):
            block += "" if "\0" in block else text.readline()  # A binary file may have no lines.
            # Files that were joined have byte-order marks in the middle too.
            yield line, block.replace("\ufeff", "").encode()
            line += block.count("\n")

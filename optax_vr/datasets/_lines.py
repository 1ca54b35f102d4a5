"""A careful reading of LIBSVM lines, for blocks that the fast parser refuses or may misread."""

import math
import re
from typing import NamedTuple

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_INDEX = re.compile(r"[+-]?\d{1,30}", re.A)

_SPACE_BEFORE_A_VALUE = re.compile(r":\s+(?=[^\s:]+(?:\s|$))")  # but not before the next pair
_LABELS = re.compile(r"[+-]?\d+(,[+-]?\d+)+,?", re.A)


class Indices(NamedTuple):
    lowest: int
    highest: int
    why: str  # what sets the highest, and how to raise it


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _number(text: str, what: str) -> str:
    if not _NUMBER.fullmatch(text):
        if _NUMBER.fullmatch(text.replace(",", ".", 1)):
            raise ValueError(f"the {what} {_quoted(text)} has a decimal comma; write a point")
        raise ValueError(f"the {what} {_quoted(text)} is not a number")
    if not math.isfinite(float(text)):
        raise ValueError(f"the {what} {_quoted(text)} is not finite")
    return text


def _refuse_other_formats(line: str) -> None:
    if line.startswith("<"):
        raise ValueError("this looks like HTML, not LIBSVM data; a download may have failed")
    if "\0ustar" in line:
        raise ValueError("this is a tar archive, which is not read; extract the file from it first")
    if "\0" in line or line.startswith("PK\x03\x04"):
        raise ValueError("this is binary, not LIBSVM text; of archives, .gz, .bz2 and .xz are read")
    if ":" not in line and (re.search("[,;]", line) or len(line.split()) > 2):
        raise ValueError(
            f"{_quoted(line)} looks like CSV or a plain table, not 'label index:value ...'"
            + ", or like a row of a multilabel file, which is not read"
            * bool(_LABELS.fullmatch(line))
        )


def _tidy_line(line: str, indices: Indices) -> str:
    _refuse_other_formats(line)
    label, *pairs = _SPACE_BEFORE_A_VALUE.sub(":", re.sub(r",\s+", ",", line)).split()
    if ":" in label:
        raise ValueError(
            f"the label is missing before {_quoted(label)}; or if that is label:weight, as XGBoost "
            "writes it, weights are not read, so take them out and pass them as sample_weight"
        )
    if _LABELS.fullmatch(label):
        either = ", or a decimal comma, for which write a point" * (label.count(",") == 1)
        raise ValueError(
            f"the label {_quoted(label)} is several labels{either}; multilabel files are not read"
        )
    label, values = _number(label, "label"), {}
    for pair in pairs:
        name, colon, value = pair.partition(":")
        if not value and (colon or _INDEX.fullmatch(name)):
            raise ValueError(f"the pair {_quoted(pair)} is cut off; it should be index:value")
        if name == "qid":
            continue
        if not _INDEX.fullmatch(name):
            raise ValueError(f"{_quoted(pair)} is not index:value with a whole index")
        index = int(name)
        if index in values:
            raise ValueError(f"index {index} is repeated")
        if index < indices.lowest:
            raise ValueError(f"index {index} is below the first, {indices.lowest} (see zero_based)")
        if index > indices.highest:
            raise ValueError(f"index {index} is beyond {indices.highest}, {indices.why}")
        values[index] = _number(value, "value")
    return " ".join([label, *(f"{index}:{values[index]}" for index in sorted(values))])


def tidy(path: str, first_line: int, block: bytes, indices: Indices) -> bytes:
    """The block without comments and with sorted indices, or an error that names the line."""
    lines = []
    for number, raw in enumerate(block.split(b"\n"), first_line):
        line = raw.partition(b"#")[0].decode("utf-8", "replace").rstrip("\x1a").strip()
        try:
            lines.append(_tidy_line(line, indices) if line else "")
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
    return "\n".join(lines).encode()

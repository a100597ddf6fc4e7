"""Text from a file that may have been saved in any encoding, and lists for messages."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import charset_normalizer

_CODE_PAGES = ["cp932", "gb18030", "cp949", "cp950", "euc_jp", *(f"cp125{n}" for n in range(9))]


def decode(data: bytes) -> tuple[str, str | None]:
    """The text, and the name of its encoding if that had to be guessed."""
    with suppress(UnicodeDecodeError):
        return data.decode(json.detect_encoding(data)), None
    # Plain lines would drown the few letters that tell the code pages apart.
    sample = b"\n".join(line for line in data[:100_000].splitlines() if not line.isascii())
    guess = "cp1252"  # Western text has an accent here and there; other scripts fill whole words.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|([\x80-\xbf][@-~]){2}", sample):
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        guess = best.encoding if best else guess
    return data.decode(guess, errors="replace"), guess


def listed(items: Iterable[Any], most: int = 6) -> str:
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")

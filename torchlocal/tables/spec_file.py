"""A spec's TOML file as a mapping, with errors that name what chats and word processors do to text."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

_LOOKALIKES = {
    "[\u00a0\u2007\u202f]": "a no-break space; replace it with a plain space",
    "[\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb]": 'curly quotes; replace them with straight ones (")',
    "[\u2010-\u2015\u2212]": "a typographic dash; replace it with a plain minus (-)",
}


def load(path: Path) -> dict[str, Any]:
    text = _text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_cause(text.split("\n"), str(error)) or str(error)) from None


def _text(path: Path) -> str:
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError("the file is not UTF-8 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _cause(lines: list[str], message: str) -> str | None:
    """Why the parser stopped, if that is hard to see. The same characters are fine in strings and comments."""
    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith(("```", "~~~")):
            return f"line {number} is a Markdown code fence; remove the fences and any text outside them"
    if not (stop := re.search(r"at line (\d+), column (\d+)\)$", message)):
        return None
    number, column = map(int, stop.groups())
    line = lines[number - 1]
    for suspect in (line[column - 1 : column], re.sub(r"\"[^\"]*\"|'[^']*'|#.*", "", line)):
        for pattern, cause in _LOOKALIKES.items():
            if re.search(pattern, suspect):
                return f"line {number} has {cause}"
        for character in suspect:
            if character != " " and unicodedata.category(character) in ("Zs", "Zl", "Zp", "Cf"):
                return f"line {number} has an invisible character, {unicodedata.name(character, 'unnamed')}; remove it"
    return None

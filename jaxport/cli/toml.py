"""Reading a TOML file as editors really save it, and saying what is wrong with one that cannot be read."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxport.errors import InputError

MOST_BYTES = 64 * 2**20
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"

# What comes along with text pasted from a web page: code fences, and odd spaces outside quotes.
_PASTED = re.compile(
    r"""(?P<quoted>"[^"\n]*"|'[^'\n]*')|^```\w*|[\u00a0\u2000-\u200f\u202f\u3000\ufeff]""", re.M
)
# The parser's time and memory grow with the square of a key's depth.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+')[ \t]*+){100}""")
# The usual slips, as they show in the line that TOML stops at. The first that matches is offered.
_SLIPS = (
    (r"[“”‘’„]", "Use straight quotes, not curly ones."),
    (r"[−–—]", "Use a plain - as the minus sign."),
    (r'"[^"]*\\', "Write a path with / or put it in 'single quotes'."),
    (r"\d\s*%", "Write a percentage as a fraction: 5% is 0.05."),
    (r"=\s*-?\d+,\d", "Use a decimal point, no thousands separator, and [brackets] round a list."),
    (r"[=\[,]\s*-?\.\d|\d\.(?!\d)", "A decimal point needs a digit on each side, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE|yes|no|on|off)\b", "Write true or false, in lower case."),
    (r"=\s*(None|null)?\s*$", "Give it a value, or leave the line out for the default."),
    (r"=\s*range\(|\d\.\.\d", "Write a range as { start = 0, stop = 9, step = 1 }."),
    (r"=\s*\[?\s*(?!true|false|inf)[A-Za-z_./]", 'Text needs "quotes".'),
    (r"^\s*[\w-]+\s*:", "Write key = value."),
    (r"^\s*(;|//)", "A comment starts with #."),
)


def read_toml(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the config file, such as {path / 'config.toml'}.")
    if not path.exists():
        raise InputError(f"There is no config at {path}. `jaxport init DIR` writes one to start from.")
    with path.open("rb") as file:
        raw = file.read(MOST_BYTES + 1)
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path} is over {MOST_BYTES >> 20} MB, which is too large to be a config.")
    # JSON's rule tells UTF-8, -16 and -32 apart, with or without a byte-order mark.
    text = re.sub(r"\r\n?", "\n", raw.decode(json.detect_encoding(raw), errors="replace"))
    text = _PASTED.sub(lambda found: found["quoted"] or " ", text)
    if _DEEP_KEY.search(text):
        raise InputError(f"{path} has a key of over 100 dotted parts. Put quotes round a key that has dots.")
    try:
        tables = tomllib.loads(text)
        written = repr(tables)  # which fails for a number of thousands of digits
    except (ValueError, RecursionError) as error:
        raise InputError(_explain(path, text, error)) from None
    # Another code page does no harm in a comment. In a ticker or a path it could only be guessed at.
    if unreadable := [part for part in re.split("['\"]", written) if UNDECODABLE in part]:
        raise InputError(f"{path} is not in UTF-8, so {unreadable[0]!r} cannot be read. Save it as UTF-8.")
    return tables


def _explain(path: Path, text: str, error: Exception) -> str:
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet"):
        return f"{path} is not a config. Run `jaxport init DIR`, and name this file in that config's [data]."
    place = re.search(r"at line (\d+)", str(error))
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2])[:200]
    code = line.partition("#")[0]
    if re.match("Cannot (overwrite|declare)|Duplicate", str(error)):
        advice = "Each key and each table may be given only once."
    else:
        advice = next((advice for slip, advice in _SLIPS if re.search(slip, code)), "")
    shown = "".join(letter if letter.isprintable() else " " for letter in line).strip()
    return f"{path} is not valid TOML: {error}. {advice}".rstrip() + f"\n    {shown}"

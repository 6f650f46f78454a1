"""Telling a text's encoding, and asking for it where names could be read in several ways."""

import codecs
import re
from typing import NamedTuple

import numpy as np

from jaxport.errors import InputError
from jaxport.reading import headers

SAMPLE_BYTES = 2**18
COMMON_SHARE = 0.7  # of a text's letters. Names have the odd rare one
# Korean bytes always spell common Chinese too, but this many Chinese letters seldom spell Korean.
ENOUGH_HANGUL = 14
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250", "cp1254")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Each East Asian code page keeps its language's common letters in one range of bytes.
_COMMON_LETTERS = {
    "gb18030": rb"[\xb0-\xd7][\xa1-\xfe]",
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "cp950": rb"[\xa4-\xc6][\x40-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "euc_jp": rb"[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe]",
}


class Decoded(NamedTuple):
    data: bytes  # UTF-8, with no byte-order mark
    notices: list[str]
    doubt: str = ""  # why letters beyond ASCII cannot be trusted, and the remedy


def to_utf8(data: bytes, encoding: str | None) -> Decoded:
    notices, doubt = [], ""
    encoding = encoding or next((name for mark, name in _BOMS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if encoding is None and not data.isascii() and not _decode(data, "utf-8"):
        start = max(0, next(re.finditer(rb"[\x80-\xff]", data)).start() - 200)
        sample = data[start : start + SAMPLE_BYTES]
        sample = sample[: sample.rfind(b"\n") + 1] or sample
        likely = _code_pages(sample)
        encoding = likely[0]
        if encoding.startswith("cp125") and (mended := _mend_utf8(data)):
            return Decoded(mended, ["The text is UTF-8 but for a few bytes, which are read as cp1252."])
        notices.append(f"The text is not UTF-8, and is read as {encoding} (encoding).")
        if len(likely) > 1:
            readings = " or ".join(f'"{name}" ({_example(sample, name)})' for name in likely)
            doubt = (
                f"It is not UTF-8, and its names can be read in several ways. Set `encoding` to {readings}."
            )
    try:
        data = data.decode(encoding).encode() if encoding else data
    except (UnicodeError, LookupError):
        raise InputError(f"It is not {encoding} text. Set `encoding`, or save it as UTF-8.") from None
    marks = re.match(b"(?:" + codecs.BOM_UTF8 + b")*", data)
    return Decoded(data[marks.end() :] if marks else data, notices, doubt)


def _decode(data: bytes, encoding: str) -> str:
    """The text, or nothing if the bytes are not in this encoding."""
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return ""


def _mend_utf8(data: bytes) -> bytes | None:
    """Text that is mostly UTF-8, as when a line was added in an older editor, made wholly so."""
    text = data.decode("utf-8-sig", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    if 2 * strays > len(text) - len(text.encode("ascii", "ignore")):
        return None
    return _STRAY_BYTE.sub(
        lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text
    ).encode()


def _example(sample: bytes, encoding: str) -> str:
    return "".join(re.findall(r"[^\x00-\x7f]+", _decode(sample, encoding))[:1])[:12]


def _code_pages(sample: bytes) -> list[str]:
    """The one under which most headers are known words, or else those that the bytes' pattern suggests."""
    texts = {name: text for name in (*_CODE_PAGES, "euc_jp") if (text := _decode(sample, name))}
    known = {name: _known_headers(text) for name, text in texts.items()}
    if any(known.values()):
        return [max(known, key=known.__getitem__)]
    shares = {name: _common_share(texts[name], name) for name in _COMMON_LETTERS if name in texts}
    likely = [name for name, share in shares.items() if share == max(*shares.values(), COMMON_SHARE)]
    if shares.get("gb18030", 0) >= COMMON_SHARE and "gb18030" not in likely:
        likely.append("gb18030")  # its rarer letters are often common ones of the others
    if "cp949" in likely and len(set(re.findall("[가-힣]", texts["cp949"]))) >= ENOUGH_HANGUL:
        return ["cp949"]
    if likely:
        return likely + ["cp1251"] * _is_cyrillic(texts.get("cp1251", ""))
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if "gb18030" in texts and all(re.fullmatch(rb"(?:[\xa1-\xd7][\xa1-\xfe])+", run) for run in runs):
        return ["gb18030"]  # Chinese signs and units
    if "cp1252" in texts and np.mean([len(run) for run in runs]) < 2:
        return ["cp1252"]  # accents and signs stand alone
    if _is_cyrillic(texts.get("cp1251", "")):
        return ["cp1251"]
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[name for name in texts if name in _CODE_PAGES]).best()
    guess = best.encoding if best else next(iter(texts), "cp1252")
    return [guess] if guess not in shares else sorted(shares, key=lambda name: name != guess)


def _known_headers(text: str) -> int:
    return sum(
        not headers.word(cell).isascii() or (not cell.isascii() and cell.replace(" ", "").isalpha())
        for cell in set(re.split(r'[,;\t|"\r\n]', text[:4000]))
        if headers.word(cell) in headers.KNOWN
    )


def _common_share(text: str, encoding: str) -> float:
    """Of the distinct letters. A Western accent makes a lone letter, where East Asian ones make words."""
    runs = re.findall(r"[^\x00-\x7f]+", text)
    letters = {letter for run in runs for letter in run if letter.isalpha()}
    if not letters or 2 * sum(len(run) == 1 for run in runs) > len(runs):
        return 0.0
    if encoding == "euc_jp" and not re.search("[ぁ-ヶ]", text):
        return 0.0  # its kanji share their bytes with Chinese, and only kana tell it apart
    common = re.compile(_COMMON_LETTERS[encoding])
    return sum(bool(common.fullmatch(letter.encode(encoding, "ignore"))) for letter in letters) / len(letters)


def _is_cyrillic(text: str) -> bool:
    runs = re.findall(r"[^\x00-\x7f]+", text)
    return bool(runs) and all(re.fullmatch("[А-Я]+|[А-Я]?[а-я]+", run) for run in runs)

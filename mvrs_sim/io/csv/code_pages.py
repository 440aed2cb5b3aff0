"""Guessing the encoding of text that does not state it.

Text is UTF-8 if it is valid as such. Otherwise its non-ASCII words decide: Latin ones are taken to
be Western or Central European, and charset-normalizer chooses among the other alphabets.
"""

import codecs
import re

WESTERN = "Windows-1252"
# The code pages in which spreadsheets save text. Where two fit equally well, the earlier wins.
CODE_PAGES = ("cp1251", "cp1250", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1255",
              "cp1256", "cp874", "koi8_r", "cp866")  # fmt: skip
# Differences in charset-normalizer's scores that a few labels cannot support.
SAME_CHAOS, SAME_COHERENCE = 0.02, 0.1
SAMPLE_BYTES, SAMPLE_WORDS = 1 << 16, 200
# In a few labels charset-normalizer cannot tell one Latin code page from another, so it is asked
# only about other alphabets, whose letters come in runs where accented ones stand alone.
NOT_LATIN = re.compile(rb"([\x80-\xff])(?!\1)[\x80-\xff]{2}|^[\xc0-\xff]{2}$")
# Central European letters, which as Western text would be signs such as ³ in the midst of a word.
CENTRAL = re.compile(rb"[a-z][\xb3\xb9\xbe\xbf][a-z]")


def guess_encoding(piece: bytes) -> tuple[str, list[str]]:
    """The encoding of a piece that is not all ASCII, and a note unless it is UTF-8."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(piece)
    invalid = text.count("\ufffd") - piece.count("\ufffd".encode())
    if not invalid:
        return "utf-8", []
    words = _words(piece)
    latin = sum(1 for word in words if NOT_LATIN.search(word)) <= len(words) / 5
    # Latin text hardly ever forms UTF-8's sequences, and others form them only here and there.
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    if valid > (0 if latin else invalid):
        return "utf-8", []  # with some other text in it, which its reader will point out
    sample = b" ".join(words)
    encoding = "cp1250" if any(map(CENTRAL.search, words)) else WESTERN
    if not latin or "\ufffd" in sample.decode(encoding, "replace"):
        encoding = _likeliest(sample)
    shown = ", ".join(repr(word.decode(encoding, "replace")[:20]) for word in words[:3])
    return encoding, [
        f"The file is not UTF-8, and was read as {encoding}, in which it has {shown}."
        " If that is wrong, set the option encoding."
    ]


def _words(piece: bytes) -> list[bytes]:
    """Some of the different words that are not ASCII. Numbers would drown them."""
    first = re.search(rb"[\x80-\xff]", piece)
    start = max(first.start() - 40, 0) if first else 0
    # In Asian code pages, a character's second byte may be any from @ on.
    words = re.findall(rb"[@-\xff]+", piece[start : start + SAMPLE_BYTES])
    last_is_cut = len(piece) > start + SAMPLE_BYTES or piece[-1] >= ord("@")
    whole = words[:-1] if last_is_cut else words
    distinct = list(dict.fromkeys(word for word in whole if not word.isascii()))
    return distinct[:SAMPLE_WORDS] or words[-1:]


def _likeliest(sample: bytes) -> str:
    """The first of `CODE_PAGES` that charset-normalizer scores about as well as any."""
    from charset_normalizer import from_bytes

    # Repeated, as it looks for a language only in text of some length.
    text = b" ".join([sample] * (1 + 200 // len(sample)))
    matches = list(from_bytes(text, cp_isolation=list(CODE_PAGES), preemptive_behaviour=False))
    if not matches:
        return WESTERN
    matches = [m for m in matches if m.chaos <= min(m.chaos for m in matches) + SAME_CHAOS]
    best = max(match.coherence for match in matches)
    fitting = [m.could_be_from_charset for m in matches if m.coherence >= best - SAME_COHERENCE]
    return min((name for names in fitting for name in names), key=CODE_PAGES.index)

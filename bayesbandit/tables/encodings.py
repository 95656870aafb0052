"""A file's bytes as text, in the encoding that it declares, that the user names, or a guess."""

import codecs
import re

from bayesbandit.core.errors import InputError

DAMAGED = "\ufffd"  # stands for a byte that is no text
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _evident_encoding(raw: bytes) -> str | None:
    """Go by the byte order mark, or by the zeros that UTF-16 puts beside every ASCII letter."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def decode(
    raw: bytes, name: str, encoding: str | None, strays: bool = False
) -> tuple[str, list[str]]:
    """Return the text, and a note if its encoding was guessed.

    With `strays`, a few invalid bytes in a UTF-8 file become `DAMAGED`, and are not refused.
    """
    evident = _evident_encoding(raw)
    try:
        return raw.decode(encoding or evident or "utf-8").lstrip("\ufeff"), []
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding or evident not in (None, "utf-8-sig"):
            raise InputError(
                f"{name} is not valid {encoding or evident} at byte {error.start}. "
                "Give its real encoding with --encoding, or export it again."
            ) from None
        loose = raw.decode("utf-8-sig", errors="replace")
        mostly_valid = len(re.findall(r"[^\x00-\x7f]", loose)) > 5 * loose.count(DAMAGED)
        if evident or mostly_valid:
            if strays:
                return loose, []
            row = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name} is UTF-8 but for a stray byte in row {row}. Retype that row."
            ) from None
    guess = _guess_code_page(raw)
    if guess is None:
        raise InputError(f"Cannot tell the encoding of {name}. If it is text, give --encoding.")
    text = raw.decode(guess)
    word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
    example = f", which gives {word.group()!r}" if word else ""
    return text, [f"{name} is not UTF-8. It was read as {guess}{example}; --encoding changes that."]


def _guess_code_page(raw: bytes) -> str | None:
    import charset_normalizer

    # Western text has isolated accents, on which statistical detection is close to random.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    match = charset_normalizer.from_bytes(raw).best()
    return None if match is None else match.encoding

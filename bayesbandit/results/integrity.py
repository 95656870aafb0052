"""Finding damage in a saved file before HDF5 reads it.

HDF5 has no checksum on text, such as the header and the arms' names, and some damage makes it loop
for ever. So a saved file ends with a checksum of all its bytes. That lies beyond the end that HDF5
records, where other readers ignore it, and a program that edits the file drops it.
"""

import hashlib
import re
import struct

_LABEL = b"\nbayesbandit sha256 "
_LENGTH = len(_LABEL) + 64
_HEAP = re.compile(rb"GCOL\x01\0\0\0")  # how a global heap, where HDF5 keeps text, begins
_ENTRY = struct.Struct("<H6xQ")  # the number and size of an object in it


def _trailer(content: bytes | memoryview) -> bytes:
    return _LABEL + hashlib.sha256(content).hexdigest().encode()


def with_checksum(content: bytes | memoryview) -> bytes:
    return b"".join([content, _trailer(content)])


def has_checksum(raw: bytes) -> bool:
    return raw[-_LENGTH:].startswith(_LABEL)


def check(raw: bytes) -> None:
    """Raise an error at any sign of damage."""
    if not has_checksum(raw):
        for heap in _HEAP.finditer(raw):
            _check_heap(raw, heap.start())
    elif raw[-_LENGTH:] != _trailer(memoryview(raw)[:-_LENGTH]):
        raise ValueError("The checksum does not match the content.")


def _check_heap(raw: bytes, start: int) -> None:
    """Check one heap of a file that has no checksum.

    HDF5 steps through a heap by its objects' sizes, and never finishes if damage leads it to a
    step of 0. Object 0 is the free space, whose size includes its heading.
    """
    end = start + _ENTRY.unpack_from(raw, start)[1]
    at = start + _ENTRY.size
    while at + _ENTRY.size <= end:
        number, size = _ENTRY.unpack_from(raw, at)
        padded = size + -size % 8
        step = _ENTRY.size + padded if number else size
        if not 0 < step <= end - at:
            raise ValueError("An object does not fit its heap.")
        at += step

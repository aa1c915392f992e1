"""A digest after the end of an HDF5 file, for the text and the indices that HDF5's own checksums leave out.

HDF5 and netCDF readers pass over it, and a program that rewrites the file drops it.
"""

import hashlib
from typing import BinaryIO

_MARK = b"pmjp sha256 "
_LENGTH = len(_MARK) + hashlib.sha256().digest_size
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_END_ADDRESS = {0: 40, 1: 44, 2: 28, 3: 28}  # where the superblock holds it, by version


def sealed(content: bytes) -> bytes:
    return content + _MARK + hashlib.sha256(content).digest()


def is_broken(file: BinaryIO) -> bool:
    """False for a file with no seal. The length shows that there is one, even if it was wiped too."""
    head = file.read(64)
    if not head.startswith(_SIGNATURE) or len(head) < 64 or head[8] not in _END_ADDRESS:
        return False
    end = int.from_bytes(head[_END_ADDRESS[head[8]] :][:8], "little")
    if file.seek(0, 2) != end + _LENGTH:
        return False
    file.seek(0)
    content = file.read()
    return content != sealed(content[:end])

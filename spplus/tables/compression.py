"""Compressed files, known by their first bytes."""

import re
import sys
from importlib import import_module

_MODULES = {
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY&SY": "bz2",
    rb"\xfd7zXZ": "lzma",
    rb"\x28\xb5\x2f\xfd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}


def decompressed(content: bytes) -> bytes:
    """Unpack gzip, bzip2, xz or zstd, the four formats that R writes. Other bytes are unchanged."""
    for magic, module in _MODULES.items():
        if re.match(magic, content):
            return bytes(import_module(module).decompress(content))
    return content

"""Results saved to a file, and read back."""

from spplus.storage.files import load, save

__all__ = ["load", "save"]

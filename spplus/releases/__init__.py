"""What differs between releases of mgcv."""

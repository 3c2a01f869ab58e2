"""What differs between releases: mgcv's, and our own."""

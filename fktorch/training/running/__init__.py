"""The Trainer of `solve`, and what keeps its run through kills and over ranks."""

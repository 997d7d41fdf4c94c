"""The Zarr store: where it lives, how it is laid out, and how it is written and read."""

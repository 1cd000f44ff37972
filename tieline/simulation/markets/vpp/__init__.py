"""A plant's activation."""

"""A demand response event."""

"""A priced and scheduled day."""

"""The history of the database's format."""

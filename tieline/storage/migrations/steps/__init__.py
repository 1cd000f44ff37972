"""The larger steps of migrations. Like those, they never change once released."""

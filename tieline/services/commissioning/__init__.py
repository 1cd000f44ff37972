"""Testing a newly installed device on the live head-end."""

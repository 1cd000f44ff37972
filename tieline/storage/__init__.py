"""The data folder, the database's migrations, and backups."""

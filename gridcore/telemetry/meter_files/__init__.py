"""Revenue-meter data from files: CSV, NEM12 and Green Button."""

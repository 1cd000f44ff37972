"""The IEEE 2030.5 suites. They read and write plain XML, and share no model with our server."""

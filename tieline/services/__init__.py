"""What an operator can do, once, for the command line, the API and the console."""

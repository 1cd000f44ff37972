"""The head-end against its references, on loopback over mutual TLS. Linux only."""

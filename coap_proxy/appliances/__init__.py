"""Simulated appliances, the CoAP server that exposes one, and the client that commands one."""

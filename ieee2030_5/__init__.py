"""IEEE 2030.5: the generated model, EXI, the server and the client."""

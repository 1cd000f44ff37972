"""What the IEEE 2030.5 client and the OpenADR VEN share."""

"""The fleet's vocabulary in OpenADR's terms and back. Both roles use the same tables."""

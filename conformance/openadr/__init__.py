"""The two OpenADR suites, and what they share."""

"""Whether sites did as they were told."""

"""The five-minute cycle of a network with flexible exports."""

"""Between this package's plain values and the generated models."""

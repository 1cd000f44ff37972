"""A time-of-use tariff, which is sent day after day."""

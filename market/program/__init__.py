"""Demand response programs: enrolled customers are called, and paid for their metered cuts."""

"""What devices are told: dispatches and defaults, and the adapter that each protocol gives them."""

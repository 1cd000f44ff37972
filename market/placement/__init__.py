"""Where a flexibility market's tasks run: on edge, fog or cloud machines, by cost and deadline."""

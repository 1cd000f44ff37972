"""What devices measure: readings, demand, roll-ups and retention."""

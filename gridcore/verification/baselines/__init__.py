"""What sites would have used, had they not been called."""

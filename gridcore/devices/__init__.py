"""Who is enrolled: devices, groups and credentials, and what each device says of itself."""

"""Each mechanism on a scenario, through real servers and clients at accelerated time."""

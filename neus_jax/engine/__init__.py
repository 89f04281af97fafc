"""Running a batch of walkers to the ends of their segments: lanes, devices and hosts."""

"""Where and for how long work runs: devices, the kernel cache, limits and counters."""

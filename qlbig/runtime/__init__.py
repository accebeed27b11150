"""The machine's side of a solve: threads, memory, signals, and the rows that this process holds."""

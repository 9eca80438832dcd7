"""How the code runs, as opposed to what it computes: threads, precision, memory and compiling."""

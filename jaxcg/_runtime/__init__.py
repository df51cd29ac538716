"""Running the method: compiled programs, lanes, threads, host loops and files. It knows no mathematics."""

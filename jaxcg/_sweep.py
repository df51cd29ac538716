Runs = sweep = None

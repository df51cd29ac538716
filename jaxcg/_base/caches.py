"""The lock around each call of an `lru_cache` whose keys are compared by Python code.

Such a comparison lets another thread run, and one that evicts an entry meanwhile can crash the interpreter.
"""

import threading

LOCK = threading.RLock()

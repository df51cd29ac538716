"""The method. It knows nothing of compilers, caches or threads. Start reading at `iteration`."""

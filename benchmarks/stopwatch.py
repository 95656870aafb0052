"""Run a command, and print its seconds and its peak memory.

A process's peak starts at that of the process that launched it. This one is tiny, so a benchmark
that has just built a large log does not add to what it measures.
"""

import os
import sys
import time

if __name__ == "__main__":
    silence = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    start = time.perf_counter()
    process = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=silence)
    _, status, usage = os.wait4(process, 0)
    print(time.perf_counter() - start, usage.ru_maxrss)
    sys.exit(bool(status))

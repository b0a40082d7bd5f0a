"""How much memory a process has needed."""

import re
import sys
from pathlib import Path


def peak_bytes() -> int:
    """The most that this process has held. On Linux, getrusage would count its parent's too."""
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

"""A small process that clears up after a local Ray whose driver was killed.

Ray's main processes die with the driver, but its agents spend another minute trying to report that, and its
temporary folder stays. Arguments: that folder, and the id of Ray's node manager.
"""

import shutil
import sys
from contextlib import suppress

import psutil  # Ray carries a copy


def main(folder: str, raylet: str) -> None:
    children = []
    with suppress(psutil.Error):
        children = psutil.Process(int(raylet)).children()
    sys.stdin.read()  # returns when the driver closes the pipe, or dies
    for child in children:
        with suppress(psutil.Error):
            child.kill()  # psutil first checks that the id has not passed to another process
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

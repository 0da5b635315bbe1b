"""Another name for `python -m benchmarks.study paper`."""

import sys

from benchmarks.study.__main__ import main

if __name__ == "__main__":
    main(["paper", *sys.argv[1:]])

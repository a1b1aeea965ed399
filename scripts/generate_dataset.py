"""Generate a dataset offline. Takes the arguments of `hazegen generate`.

python scripts/generate_dataset.py SOURCE OUT.h5 --samples 600 --workers 2
"""

import sys

from hazegen.cli import main

if __name__ == "__main__":
    main(["generate", *sys.argv[1:]])

"""``python -m comerc``."""

import sys

from comerc.errors import lacking

if __name__ == "__main__":
    try:
        from comerc.cli import main
    except ModuleNotFoundError as error:  # run from the tree, by a Python that lacks even Click
        print(f"Error: {lacking(error)}", file=sys.stderr)
        sys.exit(lacking(error).exit_status)
    main()

"""`python -m datasets [name ...]`: make the named sets, or all of them, and describe them."""

import argparse
import sys

from . import NAMES, FetchError, load


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m datasets", description="Make data sets.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
    for name in parser.parse_args().names or NAMES:
        try:
            data = load(name)
        except (FetchError, ValueError) as error:
            sys.exit(f"{name}: {error}")
        rows, dimension = data.base.shape
        print(
            f"{name}: {rows:,} x {dimension} {data.base.dtype}, {len(data.queries):,} queries, "
            f"{data.metric}. {data.credit}."
        )


if __name__ == "__main__":
    main()

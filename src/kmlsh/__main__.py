"""`python -m kmlsh` is the `kmlsh` command."""

from kmlsh._cli import main

if __name__ == "__main__":
    main()

"""`python -m paroed` is the same as `paroed`."""

from paroed.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

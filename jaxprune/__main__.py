"""`python -m jaxprune`."""

from jaxprune.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())

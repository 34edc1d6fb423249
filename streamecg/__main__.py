"""`python -m streamecg` is the `streamecg` command."""

from streamecg.cli import main

if __name__ == "__main__":
    main()

"""`python -m rbcli` is `rbdo`."""

from rbcli.cli.main import main

if __name__ == "__main__":
    main()

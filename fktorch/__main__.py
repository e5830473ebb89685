"""`python -m fktorch`, which is also how torchrun starts the command."""

from fktorch.cli.main import main

if __name__ == "__main__":
    main()

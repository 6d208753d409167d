"""`python -m nodes` is `asp`."""

from nodes.commands import main

if __name__ == "__main__":
    main()

"""`python -m jaxflow`."""

from jaxflow.cli import command

if __name__ == "__main__":
    command()

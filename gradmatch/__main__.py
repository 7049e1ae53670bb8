"""``python -m gradmatch`` is the ``gradmatch`` command."""

from gradmatch.cli.main import run

if __name__ == "__main__":
    run()

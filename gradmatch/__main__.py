"""``python -m gradmatch`` is the ``gradmatch`` command."""

from gradmatch.cli.main import main

if __name__ == "__main__":
    main()

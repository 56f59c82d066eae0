"""The ``xspin`` command. The slow imports wait until there is work to do."""

from xspin.cli.commands import main

__all__ = ["main"]

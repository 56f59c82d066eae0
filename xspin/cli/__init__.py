"""The ``xspin`` command. Only click is imported until there is work to do."""

from xspin.cli.commands import main

__all__ = ["main"]

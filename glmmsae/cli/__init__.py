"""The `glmmsae` command: arguments, messages and the demo."""

from glmmsae.cli.command import main

__all__ = ["main"]

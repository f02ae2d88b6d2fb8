"""An external program as an oracle."""

from .oracle import Program

__all__ = ["Program"]

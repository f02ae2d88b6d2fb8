"""Finding answers in what a program printed. Whatever could be read in two ways is refused."""

from .answer import read, usable
from .reading import Reading, UnreadableOutput
from .request import Request
from .screen import Screen

__all__ = ["Reading", "Request", "Screen", "UnreadableOutput", "read", "usable"]

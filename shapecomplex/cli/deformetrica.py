"""The command that takes over a Deformetrica project."""

from argparse import ArgumentParser, Namespace

from shapecomplex.errors import Problems


def add_arguments(parser: ArgumentParser) -> None:
    """Besides those of the output, and the settings that every fit has."""


def run(arguments: Namespace, problems: Problems) -> None:
    raise NotImplementedError

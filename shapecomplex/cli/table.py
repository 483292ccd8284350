"""The command that makes a study table from a folder of files."""

from argparse import ArgumentParser, Namespace

from shapecomplex.errors import Problems


def add_arguments(parser: ArgumentParser) -> None:
    pass


def run(arguments: Namespace, problems: Problems) -> None:
    raise NotImplementedError

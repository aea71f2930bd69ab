"""Show where compiled modules are kept and their size, or remove them."""

import argparse

from ..emit.cache import cache_files, cache_folder
from .ending import BadInput, Ending


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="remove the cached files")


def run(arguments: argparse.Namespace) -> Ending:
    modules = size = 0
    for path in cache_files():
        try:
            size += path.lstat().st_size
            if arguments.clear:
                path.unlink()
        except FileNotFoundError:  # another process renamed or removed it
            continue
        except OSError as error:
            verb = "remove" if arguments.clear else "read"
            raise BadInput(f"cannot {verb} {path}: {error.strerror}.") from error
        modules += path.suffix == ".py"
    amount = f"{modules} module{'s' * (modules != 1)}, {size / 1e6:.1f} MB"
    return Ending(f"{cache_folder()}\n{'removed ' * arguments.clear}{amount}")

"""The rule for a folder whose files are run: whoever can write there can run code as us."""

from __future__ import annotations

import os
import stat
from pathlib import Path


def made_private(folder: Path) -> bool:
    """Make the folder, or close it to others who could read it. False if they could change it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.name != "posix":
        return True
    own, above = folder.stat(), folder.parent.stat()
    open_to_all = above.st_mode & stat.S_IWOTH and not above.st_mode & stat.S_ISVTX
    replaceable = open_to_all or above.st_uid not in (0, os.getuid())
    if replaceable or own.st_uid != os.getuid() or own.st_mode & 0o022:
        return False
    if own.st_mode & 0o077:
        folder.chmod(own.st_mode & 0o700)
    return True

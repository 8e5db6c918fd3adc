"""Measures and removes a program's folder, however deep it is and whatever its modes."""

import itertools
import os
from contextlib import suppress

MAX_FILES = 1000


def exceeds(folder: str, room: int) -> bool:
    """Return whether `folder` has over `room` bytes or `MAX_FILES` entries, or cannot be listed."""
    pending, files = [folder], 0
    try:
        while pending:
            with suppress(FileNotFoundError), os.scandir(pending.pop()) as entries:
                for entry in entries:
                    files += 1
                    if entry.is_dir(follow_symlinks=False):
                        pending.append(entry.path)
                    else:
                        with suppress(FileNotFoundError):
                            room -= entry.stat(follow_symlinks=False).st_size
                    if room < 0 or files > MAX_FILES:
                        return True
    except OSError:
        return True
    return room < 0


def remove(folder: str) -> None:
    """Inner folders are moved to the top, since shutil.rmtree recurses and paths have a limit."""
    try:
        os.rmdir(folder)
    except FileNotFoundError:
        pass
    except OSError:
        prefix, numbers = os.path.join(folder, os.urandom(8).hex()), itertools.count()
        pending = [folder]
        while pending:
            current = pending.pop()
            for entry in list(os.scandir(current)):
                if entry.is_dir(follow_symlinks=False):
                    os.chmod(entry.path, 0o700)
                    pending.append(f"{prefix}{next(numbers)}")
                    os.rename(entry.path, pending[-1])
                else:
                    os.unlink(entry.path)
            if current != folder:
                os.rmdir(current)
        os.rmdir(folder)

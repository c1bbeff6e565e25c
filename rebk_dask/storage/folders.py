"""What folders hold and patterns match, with each folder listed once."""

import re
from fnmatch import fnmatchcase

from rebk_dask.storage.backends import web
from rebk_dask.storage.backends.base import Listing
from rebk_dask.storage.location import Location, concurrently

WILDCARD = re.compile(r"[*?[]")
_DEEPEST = 64  # for **, since links may lead round in a circle


def levels_of(location: Location) -> tuple[Location, list[str]]:
    """The root or host, and the names that lead from there."""
    names = []
    while (parent := location.parent) is not None:
        names.append(location.name)
        location = parent
    return location, names[::-1]


def is_pattern(location: Location) -> bool:
    return any(map(WILDCARD.search, levels_of(location)[1]))


class Folders:
    """It lasts for the opening of one input, so that what it remembers is never old."""

    def __init__(self) -> None:
        self._listings: dict[str, Listing] = {}

    def listing(self, folder: Location) -> Listing:
        if folder.address not in self._listings:
            self._listings[folder.address] = folder.listing()
        return self._listings[folder.address]

    def files_below(self, folder: Location) -> Listing:
        listing = self.listing(folder)
        return folder.listing(deep=True) if any(name[-1] == "/" for name in listing) else listing

    def matches(self, pattern: Location) -> tuple[Location, Listing]:
        """The folder in which ``pattern`` starts to vary, and what it matches below that.

        A name that is there as it is written is not a pattern.
        """
        root, levels = levels_of(pattern)
        while len(levels) > 1 and not (WILDCARD.search(levels[0]) and self._varies(root, levels)):
            root = root / levels.pop(0)
        found: Listing = {"": None}
        for number, level in enumerate(levels, 1):
            folders = [name for name in found if name[-1:] in ("", "/")]
            if level == "**":
                found = self._all_below(root, folders, files=number == len(levels))
                continue
            found = {
                name: version
                for name, version in self._within(root, folders).items()
                if fnmatchcase(last := name.rstrip("/").rpartition("/")[2], level) or last == level
            }
        return root, found

    def _varies(self, folder: Location, levels: list[str]) -> bool:
        return f"{levels[0]}/" not in self.listing(folder)

    def _within(self, root: Location, folders: list[str]) -> Listing:
        places = [root / name.rstrip("/") if name else root for name in folders]
        listings = map(self.listing, places) if root.local else concurrently(self.listing, places)
        return {
            folder + name: version
            for folder, listing in zip(folders, listings, strict=True)
            for name, version in listing.items()
            if name != "/" and not (web.is_web(root.address) and name == "index.html")
        }

    def _all_below(self, root: Location, folders: list[str], files: bool) -> Listing:
        found: Listing = {} if files else dict.fromkeys(folders)
        for _ in range(_DEEPEST):
            within = self._within(root, folders)
            folders = [name for name in within if name[-1] == "/" and not (root / name).is_link]
            if files:
                found |= {name: version for name, version in within.items() if name[-1] != "/"}
            else:
                found |= dict.fromkeys(folders)
        return found

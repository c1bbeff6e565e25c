"""One writer at a time of a local path."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import locket

from rebk_dask import host
from rebk_dask.errors import InputError

_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP


@contextmanager
def alone(path: str, busy: str, writer: str, sure: bool = True) -> Iterator[None]:
    """Hold a lock on the empty file ``path``, or else raise that another is ``busy``.

    Unless it must be ``sure``, it goes ahead on a file system that has no locks.
    """
    taken = InputError(f"{busy}; it holds {path}.")
    with ExitStack() as held:
        try:
            file = held.enter_context(open(path, "ab"))
            if (status := os.fstat(file.fileno())).st_size:  # ours are empty
                raise InputError(f"{path} is in the way, and {writer} did not write it.")
            lock = locket.lock_file(path, timeout=0)
            lock.acquire()
            held.callback(lock.release)
        except locket.LockError:
            raise taken from None
        except OSError as error:
            if sure or error.errno not in _NO_LOCKS:
                folder = os.path.dirname(path)
                raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None
        # Its last holder may have removed the file, and a lock on that keeps nobody out.
        if not (os.path.exists(path) and os.path.samestat(status, os.stat(path))):
            raise taken
        try:
            yield
        finally:
            if not host.removes_open_files():  # nor, then, one that a rival has opened meanwhile
                held.close()
            with suppress(OSError):
                os.remove(path)

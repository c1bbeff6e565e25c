"""The one place where a failed request is tried again, or becomes an error with a cause."""

import random
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from rebk_dask.errors import InputError, StoreError
from rebk_dask.storage.credentials import without_credentials

T = TypeVar("T")

#: Seconds between tries, at most. Each is shortened at random, so that workers spread out.
PAUSES: tuple[float, ...] = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)
_LONGEST_WAIT = 60.0  # that a server's Retry-After can ask for
_jitter = random.SystemRandom()  # the user's seeded generator is not ours to advance


class Denied(StoreError):
    """The server knows the request, and will not serve it to these credentials."""


class Refusal(Exception):
    """A server's answer that is neither the data nor "not found"."""

    def __init__(self, status: int, reason: str, retry_after: Any = None) -> None:
        super().__init__(f"{status} {reason}".strip())
        self.status = status
        self.wait = min(float(retry_after), _LONGEST_WAIT) if str(retry_after).isdigit() else 0.0


class Hopeless(Exception):
    """A failure that another try would only repeat."""


def _is_denial(error: Exception) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)


def _may_pass(error: Exception) -> bool:
    if isinstance(error, Refusal):
        return error.status in (408, 429) or (error.status >= 500 and error.status != 501)
    lasting = Hopeless | TypeError | ValueError | NotImplementedError | IsADirectoryError
    return not (isinstance(error, lasting) or _is_denial(error))


def retrying(request: Callable[[], T], name: object, storage_options: Mapping[str, Any]) -> T:
    """What ``request`` returns. Only a server's "not found" becomes FileNotFoundError."""
    failure: OSError
    for pause in (*PAUSES, None):
        try:
            return request()
        except (InputError, StoreError):
            raise
        except (FileNotFoundError, NotADirectoryError):
            failure = FileNotFoundError(f"{name} does not exist.")
            break
        except Exception as error:  # each back end has exception classes of its own
            kind = "" if isinstance(error, Refusal | Hopeless) else f"{type(error).__name__}: "
            cause = without_credentials(f"{kind}{error}", storage_options).rstrip(":. ")
            failure = StoreError(f"Cannot reach {name}: {cause}.")
            if _is_denial(error):
                failure = Denied(
                    f"Access to {name} was denied: {cause}. Check the credentials, "
                    "or whether the link has expired."
                )
            if pause is None or not _may_pass(error):
                break
            wait = max(pause * _jitter.uniform(0.5, 1), getattr(error, "wait", 0.0))
        time.sleep(wait)
    # Raised out here so that the original, which may quote credentials, is not attached.
    raise failure

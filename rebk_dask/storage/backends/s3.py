"""S3 and its look-alikes, through the connection of s3fs but not through its file system.

That would cache listings, expand patterns, hide errors and send a HEAD before each GET.
"""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import fsspec
from fsspec.asyn import sync
from fsspec.config import apply_config

from rebk_dask.storage.backends.base import IN_FLIGHT, Backend, Listing, Range, Sink
from rebk_dask.storage.retries import Hopeless, Refusal
from rebk_dask.storage.versions import Version

_BUSY = "RequestTimeout", "OperationAborted", "IncompleteBody", "BadDigest", "SlowDown"
_LARGEST_PUT = 2**30  # more is sent in parts


def _translated(error: Exception) -> Exception:
    from botocore import exceptions

    cause = error if isinstance(error, exceptions.ClientError) else error.__cause__
    if isinstance(cause, exceptions.ClientError):
        reply = cause.response.get("ResponseMetadata", {})
        status, code = reply.get("HTTPStatusCode", 500), cause.response["Error"].get("Code", "")
        if status == 404:
            return FileNotFoundError()
        retry_after = reply.get("HTTPHeaders", {}).get("retry-after")
        # The server's own text is left out: it can quote the key and the signature.
        reason = "" if code == str(status) else code
        return Refusal(503 if code in _BUSY or status == 200 else status, reason, retry_after)
    lasting = (
        exceptions.NoCredentialsError,
        exceptions.PartialCredentialsError,
        exceptions.ProfileNotFound,
        exceptions.ParamValidationError,
    )
    return Hopeless(str(error)) if isinstance(error, lasting) else error


def _version(size: Any, described: Mapping[str, Any]) -> Version:
    return Version(int(size), str(described.get("ETag") or described["LastModified"]).strip('"'))


class S3(Backend):
    def __init__(self, storage_options: Mapping[str, Any]) -> None:
        kind = fsspec.get_filesystem_class("s3")
        options = apply_config(kind, dict(storage_options))
        options["config_kwargs"] = {
            "max_pool_connections": 4 * IN_FLIGHT,
            "retries": {"total_max_attempts": 1},
            **(options.get("config_kwargs") or {}),
        }
        self._s3 = kind(**{**options, "skip_instance_cache": True, "asynchronous": False})
        self._s3.retries = 1

    def _run(self, request: Callable[..., Awaitable[Any]], *args: Any, **keywords: Any) -> Any:
        try:
            return sync(self._s3.loop, request, *args, **keywords)
        except Exception as error:
            raise _translated(error) from None

    def _object(self, address: str) -> dict[str, str]:
        path, _, version = address.partition("://")[2].partition("?versionId=")
        bucket, key, _ = self._s3.split_path(path)
        return {"Bucket": bucket, "Key": key, **({"VersionId": version} if version else {})}

    def _call(self, method: str, **keywords: Any) -> Any:
        return self._run(self._s3._call_s3, method, **keywords, **self._s3.req_kw)

    def stat(self, address: str) -> Version:
        if not (named := self._object(address))["Key"]:
            raise FileNotFoundError
        reply = self._call("head_object", **named)
        return _version(reply["ContentLength"], reply)

    def get(self, address: str, part: Range | None, sink: Sink) -> Version:
        wanted = self._object(address)
        if part is not None:
            wanted["Range"] = f"bytes={part[0]}-{part[1] - 1}"

        async def request() -> Version:
            reply = await self._s3._call_s3("get_object", **wanted, **self._s3.req_kw)
            body, received = reply["Body"], 0
            try:
                while chunk := await body.read(2**22):
                    sink(chunk)
                    received += len(chunk)
            finally:
                body.close()
            if received != reply.get("ContentLength", received):
                raise ConnectionError("the reply was cut short")
            return _version(reply.get("ContentRange", "").partition("/")[2] or received, reply)

        return self._run(request)

    def list(self, address: str, deep: bool) -> Listing:
        named, listing = self._object(address), Listing()
        prefix = f"{named['Key']}/" if named["Key"] else ""
        query = {"Bucket": named["Bucket"], "Prefix": prefix} | ({} if deep else {"Delimiter": "/"})
        while True:
            page = self._call("list_objects_v2", **query)
            for item in page.get("Contents", ()):
                listing[item["Key"].removeprefix(prefix)] = _version(item["Size"], item)
            for item in page.get("CommonPrefixes", ()):
                listing[item["Prefix"].removeprefix(prefix)] = None
            if not page.get("IsTruncated"):
                return listing
            query["ContinuationToken"] = page["NextContinuationToken"]

    def put(self, address: str, data: memoryview) -> None:
        whole = isinstance(data.obj, bytes) and len(data.obj) == data.nbytes
        body = data.obj if whole else bytes(data)
        if data.nbytes > _LARGEST_PUT:
            self._run(self._s3._pipe_file, address, body)
        else:
            self._call("put_object", Body=body, **self._object(address))

    def delete(self, address: str) -> None:
        self._call("delete_object", **self._object(address))

    def copy(self, address: str, target: str) -> None:
        self._call("copy_object", CopySource=self._object(address), **self._object(target))

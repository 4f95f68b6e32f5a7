"""Compiled templates, kept between runs. Compiling them takes a quarter of a report's time."""

import hashlib
import sys
from contextlib import suppress

import jinja2
from jinja2.bccache import Bucket

from comerc.caches import writable_cache
from comerc.errors import InputError
from comerc.files import atomic_stream

_DIGEST_BYTES = hashlib.sha256().digest_size


class TemplateCache(jinja2.BytecodeCache):
    """Stores each template's code after its digest. A damaged or unwritable file is passed over.

    Jinja's own cache would run damaged code, and would fail on a full disk.
    """

    def __init__(self, settings: object) -> None:
        """``settings`` has, in its ``repr``, those of the environment that shape the code."""
        compiler = repr((sys.version, jinja2.__version__, settings))
        digest = hashlib.sha256(compiler.encode()).hexdigest()
        self._folder = writable_cache(f"templates-{digest[:16]}")

    def load_bytecode(self, bucket: Bucket) -> None:
        """Fill the bucket, if its code is stored. Jinja empties it if the template has changed."""
        if self._folder is None:
            return
        with suppress(OSError):
            content = (self._folder / bucket.key).read_bytes()
            digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                bucket.bytecode_from_string(code)

    def dump_bytecode(self, bucket: Bucket) -> None:
        """Store the bucket's code."""
        if self._folder is None:
            return
        code = bucket.bytecode_to_string()
        path = self._folder / bucket.key
        with suppress(InputError), atomic_stream(path, overwrite=True, durable=False) as stream:
            stream.write(hashlib.sha256(code).digest() + code)

"""Signing addresses with Planetary Computer's token service."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from threading import Lock
from urllib.parse import urlsplit

from planetary_computer import sas
from planetary_computer.settings import Settings

from ebia_dl.io.remote.http import request_json
from ebia_dl.io.remote.retry import BusyError, OutageError, RefusedError, Service
from ebia_dl.tiling.remote_session import Token

RENEW_S = 60  # before a token expires
_asking = Lock()  # one thread asks, and the others take its answer


@contextmanager
def sign_url(href: str, always: bool, storage: Service) -> Iterator[str]:
    """Yield the address for one attempt to read `href`: a run can outlast a token.

    A token is replaced only when it is about to expire, or when the storage refuses it.
    """
    parts = urlsplit(href)
    if parts.query or parts.scheme == "s3" or not (always or parts.netloc.endswith(sas.BLOB_STORAGE_DOMAIN)):
        yield href
        return
    token = _token(f"{parts.netloc.split('.')[0]}/{parts.path.split('/')[1]}", storage)
    try:
        yield f"{href}?{token.query}"
    except RefusedError as error:
        if error.status not in (401, 403):
            raise
        token.refused = token.renewable
        raise BusyError(str(error)) from error
    token.renewable = True


def _token(container: str, storage: Service) -> Token:
    session = storage.session
    url = f"{Settings.get().sas_url}/{container}"
    service = Service(f"the token service at {urlsplit(url).netloc}", session, storage.cancelled)
    with _asking:
        old = session.tokens.get(container)
        if old and not old.refused and old.expiry - time.time() > RENEW_S:
            return old
        if service.name in session.outages:
            raise OutageError(session.outages[service.name])
        try:
            answer = service.call(partial(_request_token, url))
        except RefusedError as error:
            session.outages[service.name] = reason = f"{service.name} refuses to sign {container}: {error}"
            raise OutageError(reason) from error
        new = Token(answer.token, answer.expiry.timestamp(), renewable=not (old and old.refused))
        session.tokens[container] = new
        return new


def _request_token(url: str) -> sas.SASToken:
    """Not `sas.get_token`, which has no timeout, and retries by a policy of its own."""
    key = Settings.get().subscription_key
    answer = request_json("GET", url, headers={"Ocp-Apim-Subscription-Key": key} if key else {})
    try:
        return sas.SASToken(**answer)
    except ValueError:
        raise BusyError("an answer without a token") from None

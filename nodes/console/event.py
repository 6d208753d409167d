"""One event: what is known of it, and the routes that review it."""

from collections.abc import Callable
from typing import TypeVar

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from nodes.console.answers import Refused, json_response
from nodes.console.context import Console
from nodes.console.event_fields import describe
from nodes.review.edits import BadEdit, Edit, Undo
from nodes.store.catalog import Store
from nodes.store.reviews import Conflict
from pipeline.records import Event

Body = TypeVar("Body")

# What locates, sizes or filters is slow to import, so it waits for its first use, in a thread.


async def event(request: Request) -> Response:
    return await _answer(request, describe)


async def review(request: Request) -> Response:
    edit = await _body(request, Edit)

    def save(store: Store, event: Event) -> object:
        from nodes.review.revise import revise

        revised = revise(store, store.based_on(event.id, edit.revision), edit)
        return describe(store, store.review(revised.event, revised.history)) | {"remarks": revised.remarks}

    return await _write(request, save)


async def undo(request: Request) -> Response:
    revision = (await _body(request, Undo)).revision
    return await _write(request, lambda store, event: describe(store, store.undo(event.id, revision)))


async def view(request: Request) -> Response:
    def draw(store: Store, event: Event) -> object:
        from nodes.console.event_view import view_of

        return view_of(store, event) | {"writable": request.app.state.console.writable}

    return await _answer(request, draw)


async def trial(request: Request) -> Response:
    edit = await _body(request, Edit)

    def attempt(store: Store, event: Event) -> object:
        from nodes.console.event_view import view_of
        from nodes.review.revise import revise

        revised = revise(store, store.based_on(event.id, edit.revision), edit)
        return view_of(store, revised.event) | {"remarks": revised.remarks}

    return await _answer(request, attempt)


async def waveforms(request: Request) -> Response:
    def cut(store: Store, event: Event) -> object:
        from nodes.console.event_waveforms import Wish, section

        try:
            wish = msgspec.convert(dict(request.query_params), Wish, strict=False)
        except msgspec.ValidationError as error:
            raise Refused(400, f"the query is not valid: {error}") from None
        return section(store, request.app.state.console.folder, event, wish)

    return await _answer(request, cut)


async def _body(request: Request, kind: type[Body]) -> Body:
    try:
        return msgspec.json.decode(await request.body(), type=kind)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise Refused(400, f"the edit is not valid: {error}") from None


async def _answer(request: Request, work: Callable[[Store, Event], object]) -> Response:
    console: Console = request.app.state.console
    name = request.path_params["id"]

    def respond(store: Store) -> Response:
        if (event := store.event(name)) is None:
            raise Refused(404, f"there is no event {name} in this catalogue")
        try:
            return json_response(work(store, event))
        except BadEdit as error:
            raise Refused(422, str(error)) from None
        except Conflict as error:
            raise Refused(409, str(error)) from None

    return await console.read(respond)


async def _write(request: Request, work: Callable[[Store, Event], object]) -> Response:
    console: Console = request.app.state.console

    def write(store: Store, event: Event) -> object:
        answer = work(store, event)
        console.edited()  # here, since a client that hangs up cancels the handler but not its thread
        return answer

    return await _answer(request, write)


# `path`, since an id from a user's pick file may hold a slash.
routes = [
    Route("/api/v1/events/{id:path}/review", review, methods=["POST"]),
    Route("/api/v1/events/{id:path}/undo", undo, methods=["POST"]),
    Route("/api/v1/events/{id:path}", event),
    Route("/ui/events/{id:path}/view", view),
    Route("/ui/events/{id:path}/trial", trial, methods=["POST"]),
    Route("/ui/events/{id:path}/waveforms", waveforms),
]

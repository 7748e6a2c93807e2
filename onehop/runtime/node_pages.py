"""A node's own HTTP side: its status and metrics, and predictions by its present model."""

from collections.abc import Callable, Mapping
from typing import Any

from aiohttp import web
from msgspec.structs import replace

from coordinator.dashboard.server import Pages, json_response
from node_service.service.site import Site
from onehop.results.answers import Question, answer, result_ahead
from onehop.results.asking import table_of
from onehop.results.local import result_at
from onehop.results.prediction import design_for
from protocol.errors import InputError, quoted, suggestion
from protocol.limits import MAX_PREDICT_BYTES
from protocol.result import Result

_PARAMETERS = ("interval", "probabilities", "horizon", "token")
_SWITCHES = {"": True, "1": True, "true": True, "0": False, "false": False}


def node_pages(site: Site, result: Callable[[], Result]) -> Pages:
    async def predict(request: web.Request) -> web.Response:
        body = await request.read()
        latest = result()
        if not latest.estimate:
            reason = f"the node has no model yet: its status is {latest.status}"
            return json_response({"error": reason}, status=503)
        try:
            return json_response(_answer(site, latest, body, request.query))
        except InputError as error:
            return json_response({"error": str(error)}, status=400)

    return Pages([web.post("/predict", predict)], result, longest_body=MAX_PREDICT_BYTES)


def _answer(site: Site, result: Result, body: bytes, query: Mapping[str, str]) -> dict[str, Any]:
    for key in query:
        if key not in _PARAMETERS:
            raise InputError(f"unknown parameter {quoted(key)}: {suggestion(key, _PARAMETERS)}")
    horizon = query.get("horizon")
    if horizon is not None and not (horizon.isdecimal() and len(horizon) < 10):
        raise InputError(f"horizon must be a whole number, but it is {quoted(horizon)}")
    result = result_ahead(result_at(result, site.name), None if horizon is None else int(horizon))
    result = replace(result, data=result.data.mapped_by(site.mapping))
    predictor = Question(*(_switch(query, key) for key in Question._fields)).predictor(result)
    try:
        text = body.decode()
    except UnicodeDecodeError:
        raise InputError("the request is not UTF-8") from None
    noted = predictor.lagging.annotations.columns if predictor.lagging else []
    wanted = list(dict.fromkeys([*design_for(result, predictor).inputs, *noted]))
    with table_of(text, result.data, wanted) as rows:
        return answer(result, rows, predictor) | {"status": result.status}


def _switch(query: Mapping[str, str], key: str) -> bool:
    value = query.get(key, "0").lower()
    if value not in _SWITCHES:
        raise InputError(f"{key} must be true or false, but it is {quoted(value)}")
    return _SWITCHES[value]
